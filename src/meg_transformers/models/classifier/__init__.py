"""The classifier: linear decoders, and one head on any backbone."""

from meg_transformers.models.architecture import Architecture
from meg_transformers.models.classifier.configuration_classifier import ClassifierConfig
from meg_transformers.models.classifier.feature_extraction_classifier import ClassifierFeatureExtractor
from meg_transformers.models.classifier.modeling_classifier import ClassifierModel

ARCHITECTURE = Architecture(ClassifierConfig, (ClassifierModel,), ClassifierFeatureExtractor)
