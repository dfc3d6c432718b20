"""The linear baseline: one autoregressive model for each channel."""

from meg_transformers.models.ar.configuration_ar import ARConfig
from meg_transformers.models.ar.feature_extraction_ar import ARFeatureExtractor
from meg_transformers.models.ar.fitting import ARFitter
from meg_transformers.models.ar.modeling_ar import ARModel
from meg_transformers.models.architecture import Architecture

ARCHITECTURE = Architecture(ARConfig, (ARModel,), ARFeatureExtractor, ARFitter())
