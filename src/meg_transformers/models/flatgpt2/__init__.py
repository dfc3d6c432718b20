"""FlatGPT2: GPT-2 on buckets of channels, laid out in one sequence."""

from meg_transformers.models.architecture import Architecture
from meg_transformers.models.flatgpt2.configuration_flatgpt2 import FlatGPT2Config
from meg_transformers.models.flatgpt2.feature_extraction_flatgpt2 import FlatGPT2FeatureExtractor
from meg_transformers.models.flatgpt2.fitting import FlatGPT2Fitter
from meg_transformers.models.flatgpt2.modeling_flatgpt2 import FlatGPT2Model

ARCHITECTURE = Architecture(FlatGPT2Config, (FlatGPT2Model,), FlatGPT2FeatureExtractor, FlatGPT2Fitter())
