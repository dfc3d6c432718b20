"""BioCodec: the codec that turns each channel into tokens for MEG-XL."""

from meg_transformers.models.architecture import Architecture
from meg_transformers.models.biocodec.configuration_biocodec import BioCodecConfig
from meg_transformers.models.biocodec.feature_extraction_biocodec import BioCodecFeatureExtractor
from meg_transformers.models.biocodec.modeling_biocodec import BioCodecModel

ARCHITECTURE = Architecture(BioCodecConfig, (BioCodecModel,), BioCodecFeatureExtractor)
