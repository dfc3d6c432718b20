"""MEG-XL: long-context pre-training and word decoding."""

from meg_transformers.hub.published import Published
from meg_transformers.models.architecture import Architecture
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig
from meg_transformers.models.megxl.feature_extraction_megxl import MEGXLFeatureExtractor
from meg_transformers.models.megxl.modeling_megxl import MEGXLForPreTraining, MEGXLModel
from meg_transformers.models.megxl.modeling_words import MEGXLForLinearProbing, MEGXLForWordDecoding

CHECKPOINTS = Published(
    "pnpl/MEG-XL",
    ("meg-xl-med-v2.ckpt", "meg-xl-med.ckpt"),
    "2026 Dulhan Jayalath, and for the codec 2026 Kleanthis Avramidis",
    f"{__name__}.convert_megxl",
)
ARCHITECTURE = Architecture(
    MEGXLConfig,
    (MEGXLForPreTraining, MEGXLForWordDecoding, MEGXLForLinearProbing, MEGXLModel),
    MEGXLFeatureExtractor,
    published=CHECKPOINTS,
)
