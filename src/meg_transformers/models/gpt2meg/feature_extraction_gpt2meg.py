"""GPT2MEG's feature extractor."""

from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor


class GPT2MEGFeatureExtractor(ForecasterFeatureExtractor):
    """Preprocessing (1–50 Hz at 100 Hz), robust scaling and 256 mu-law tokens, and the way back to a `Raw`."""
