"""The WaveNets' feature extractor."""

from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor


class WaveNetFeatureExtractor(ForecasterFeatureExtractor):
    """GPT2MEG's tokens. Bad channels are interpolated in training too, since a WaveNet may mix channels."""

    missing_channels = "interpolate"
