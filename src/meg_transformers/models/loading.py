"""Load a model folder or a Hub id, with one clear message where that fails."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import transformers
from torch import nn
from transformers import AutoFeatureExtractor, AutoModel

from meg_transformers.errors import DamagedError, InputError
from meg_transformers.hub.pairing import check_fit
from meg_transformers.hub.resources import resolve_model
from meg_transformers.hub.unwrapping import unwrapped
from meg_transformers.kernels import find_device, reuse_freed_memory
from meg_transformers.models.architecture import find_architecture
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.progress import without_bars
from meg_transformers.storage import StrPath, matching
from meg_transformers.storage.layout import CONFIG, EXTRACTOR, TRAINING
from meg_transformers.storage.model_folder import check_readable, read_settings


def load_for_use(name: StrPath) -> tuple[MEGPreTrainedModel, RecordingFeatureExtractor]:
    """Like `load_model`, with the model on the chosen device, or on the accelerator if there is one."""
    model, extractor = load_model(name)
    reuse_freed_memory()
    return model.to(find_device()), extractor


def load_model(name: StrPath) -> tuple[MEGPreTrainedModel, RecordingFeatureExtractor]:
    """Return the model, in evaluation mode, and its feature extractor."""
    folder = resolve_model(name)
    check_readable(matching(folder, [CONFIG, EXTRACTOR, TRAINING]))
    find_architecture(read_settings(folder).get("model_type", ""))
    if not (folder / EXTRACTOR).is_file():
        raise DamagedError(f"The model in {name} is incomplete or damaged (it has no {EXTRACTOR}). Copy it again.")
    with without_bars(transformers.logging):
        model, extractor = AutoModel.from_pretrained(folder), AutoFeatureExtractor.from_pretrained(folder)
    check_fit(model.config.to_dict(), extractor, f"In {name}")
    return model, extractor


@contextmanager
def as_stored(model: StrPath | nn.Module, feature_extractor: RecordingFeatureExtractor | None) -> Iterator[StrPath]:
    """Yield a name as it is, and a model object, which stays unchanged, as a temporary folder."""
    if isinstance(model, str | os.PathLike) and feature_extractor is None:
        yield model
        return
    if (ours := unwrapped(model, MEGPreTrainedModel)) is None:
        raise InputError(
            "model is a preset, a folder, a Hub id, or a model of this package, such as the .model of what train "
            f"returns; feature_extractor goes only with the last. Got {type(model).__name__}."
        )
    with ours.as_folder(feature_extractor) as folder:
        if not (folder / EXTRACTOR).is_file():
            raise InputError("This model object came without its feature extractor. Pass that as feature_extractor=.")
        yield folder
