"""The repeat baseline's feature extractor."""

from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor


class RepeatFeatureExtractor(ForecasterFeatureExtractor):
    """GPT2MEG's preprocessing and tokens."""
