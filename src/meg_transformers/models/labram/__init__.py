"""LaBraM: the pre-trained EEG encoder of the EEG-to-MEG generator."""

from meg_transformers.hub.published import Published
from meg_transformers.models.architecture import Architecture
from meg_transformers.models.labram.configuration_labram import LaBraMConfig
from meg_transformers.models.labram.feature_extraction_labram import LaBraMFeatureExtractor
from meg_transformers.models.labram.modeling_labram import LaBraMModel

CHECKPOINTS = Published(
    "braindecode/labram-pretrained",
    ("model.safetensors", "pytorch_model.bin"),
    "2024 Weibang Jiang",
    f"{__name__}.convert_labram",
)
ARCHITECTURE = Architecture(LaBraMConfig, (LaBraMModel,), LaBraMFeatureExtractor, published=CHECKPOINTS)
