"""Convert the authors' LaBraM checkpoint."""

from pathlib import Path

from meg_transformers.errors import listing, warn
from meg_transformers.models.checkpoints import find_weights, load_strictly, read_checkpoint, rename, save_converted
from meg_transformers.models.labram import CHECKPOINTS
from meg_transformers.models.labram.configuration_labram import LaBraMConfig
from meg_transformers.models.labram.feature_extraction_labram import LaBraMFeatureExtractor
from meg_transformers.models.labram.modeling_labram import LaBraMModel
from meg_transformers.storage import StrPath
from meg_transformers.storage.records import WeightSource

_PREFIX = "student."
_FOR_PRETRAINING = (f"{_PREFIX}mask_token", f"{_PREFIX}lm_head.", "lm_head.", "projection_head.", "logit_scale")
# From our names to those in braindecode's copy, whose tensors are the authors'.
_BRAINDECODE_NAMES = {
    r"^pos_embed": "position_embedding",
    r"^time_embed": "temporal_embedding",
    r"^patch_embed\.": "patch_embed.temporal_conv.",
    r"\.mlp\.fc1\.": ".mlp.0.",
    r"\.mlp\.fc2\.": ".mlp.2.",
}


def load_original(checkpoint: StrPath) -> LaBraMModel:
    """Build the encoder from `labram-base.pth`, or from braindecode's copy."""
    content, model = read_checkpoint(checkpoint), LaBraMModel(LaBraMConfig())
    flat = "position_embedding" in content
    weights = find_weights({"model": content} if flat else content, ["model"], "LaBraM")
    names = _BRAINDECODE_NAMES if flat else {"^": _PREFIX}
    needed = {rename(key, names) for key in model.state_dict()}
    load_strictly(model.state_dict(), {key: weights[key] for key in needed & set(weights)}, names)
    if unknown := [key for key in weights if key not in needed and not key.startswith(_FOR_PRETRAINING)]:
        warn(f"These tensors are no part of LaBraM's base encoder, and are skipped: {listing(unknown)}.")
    return model.eval()


def convert(checkpoint: StrPath, folder: Path, source: WeightSource | None = None) -> None:
    """Fill a new model folder."""
    model, extractor = load_original(checkpoint), LaBraMFeatureExtractor(authors_preprocessing=True)
    save_converted(model, extractor, folder, source or CHECKPOINTS.source_of(checkpoint))
