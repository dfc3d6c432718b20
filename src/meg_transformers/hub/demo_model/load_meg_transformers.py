# The code is in the meg-transformers package.
try:
    from meg_transformers import GPT2MEGConfig, GPT2MEGModel, GPT2MEGFeatureExtractor  # noqa
except ImportError as error:
    raise ImportError("This model needs meg-transformers 0.1.0 or later. Install or upgrade it.") from error
