"""WavenetFullChannel and WavenetFullChannelMix: dilated convolutions on mu-law tokens."""

from meg_transformers.models.architecture import Architecture
from meg_transformers.models.wavenet.configuration_wavenet import WaveNetConfig
from meg_transformers.models.wavenet.feature_extraction_wavenet import WaveNetFeatureExtractor
from meg_transformers.models.wavenet.modeling_wavenet import WaveNetModel

ARCHITECTURE = Architecture(WaveNetConfig, (WaveNetModel,), WaveNetFeatureExtractor)
