"""MEG-XL: long-context pre-training and word decoding."""

from meg_transformers.models.architecture import Architecture
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig
from meg_transformers.models.megxl.feature_extraction_megxl import MEGXLFeatureExtractor
from meg_transformers.models.megxl.modeling_megxl import MEGXLForPreTraining, MEGXLModel
from meg_transformers.models.megxl.modeling_words import MEGXLForLinearProbing, MEGXLForWordDecoding

ARCHITECTURE = Architecture(
    MEGXLConfig, (MEGXLForPreTraining, MEGXLForWordDecoding, MEGXLForLinearProbing, MEGXLModel), MEGXLFeatureExtractor
)
