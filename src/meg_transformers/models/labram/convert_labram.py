"""Convert the authors' LaBraM checkpoint."""

from pathlib import Path

from meg_transformers.errors import listing, warn
from meg_transformers.models.checkpoints import find_weights, load_strictly, read_checkpoint, save_converted
from meg_transformers.models.labram.configuration_labram import LaBraMConfig
from meg_transformers.models.labram.feature_extraction_labram import LaBraMFeatureExtractor
from meg_transformers.models.labram.modeling_labram import LaBraMModel
from meg_transformers.storage import StrPath

_PREFIX = "student."
_FOR_PRETRAINING = (f"{_PREFIX}mask_token", f"{_PREFIX}lm_head.", "lm_head.", "projection_head.", "logit_scale")


def load_original(checkpoint: StrPath) -> LaBraMModel:
    """Build the encoder from `labram-base.pth`."""
    weights = find_weights(read_checkpoint(checkpoint), ["model"], "LaBraM")
    model = LaBraMModel(LaBraMConfig())
    needed = {_PREFIX + key for key in model.state_dict()}
    load_strictly(model.state_dict(), {key: weights[key] for key in needed & set(weights)}, {"^": _PREFIX})
    if unknown := [key for key in weights if key not in needed and not key.startswith(_FOR_PRETRAINING)]:
        warn(f"These tensors are no part of LaBraM's base encoder, and are skipped: {listing(unknown)}.")
    return model.eval()


def convert(checkpoint: StrPath, folder: Path) -> None:
    """Fill a new model folder."""
    save_converted(load_original(checkpoint), LaBraMFeatureExtractor(authors_preprocessing=True), folder)
