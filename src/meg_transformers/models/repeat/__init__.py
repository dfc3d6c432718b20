"""The simplest baseline: the next sample is the last one."""

from meg_transformers.models.architecture import Architecture
from meg_transformers.models.repeat.configuration_repeat import RepeatConfig
from meg_transformers.models.repeat.feature_extraction_repeat import RepeatFeatureExtractor
from meg_transformers.models.repeat.fitting import RepeatFitter
from meg_transformers.models.repeat.modeling_repeat import RepeatModel

ARCHITECTURE = Architecture(RepeatConfig, (RepeatModel,), RepeatFeatureExtractor, RepeatFitter())
