# The code is in the meg-transformers package.
from meg_transformers import GPT2MEGConfig, GPT2MEGModel, GPT2MEGFeatureExtractor  # noqa
