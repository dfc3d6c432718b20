"""JointMEG: one density over all channels, from a linear core, linear regimes and a network that switches them."""

from meg_transformers.models.architecture import Architecture
from meg_transformers.models.jointmeg.configuration_jointmeg import JointMEGConfig
from meg_transformers.models.jointmeg.feature_extraction_jointmeg import JointMEGFeatureExtractor
from meg_transformers.models.jointmeg.fitting import JointMEGFitter
from meg_transformers.models.jointmeg.modeling_jointmeg import JointMEGModel

ARCHITECTURE = Architecture(JointMEGConfig, (JointMEGModel,), JointMEGFeatureExtractor, JointMEGFitter())
