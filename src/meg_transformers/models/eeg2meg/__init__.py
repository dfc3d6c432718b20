"""The EEG-to-MEG generator: conditional latent diffusion on top of a linear map."""

from meg_transformers.models.architecture import Architecture
from meg_transformers.models.eeg2meg.configuration_eeg2meg import EEG2MEGConfig
from meg_transformers.models.eeg2meg.feature_extraction_eeg2meg import EEG2MEGFeatureExtractor
from meg_transformers.models.eeg2meg.modeling_eeg2meg import EEG2MEGModel

ARCHITECTURE = Architecture(EEG2MEGConfig, (EEG2MEGModel,), EEG2MEGFeatureExtractor)
