"""GPT2MEG, also called ChannelGPT2: GPT-2 on each channel's mu-law tokens."""

from meg_transformers.models.architecture import Architecture
from meg_transformers.models.gpt2meg.configuration_gpt2meg import GPT2MEGConfig
from meg_transformers.models.gpt2meg.feature_extraction_gpt2meg import GPT2MEGFeatureExtractor
from meg_transformers.models.gpt2meg.fitting import GPT2MEGFitter
from meg_transformers.models.gpt2meg.modeling_gpt2meg import GPT2MEGModel

ARCHITECTURE = Architecture(GPT2MEGConfig, (GPT2MEGModel,), GPT2MEGFeatureExtractor, GPT2MEGFitter())
