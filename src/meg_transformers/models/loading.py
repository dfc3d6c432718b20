"""Load a model folder or a Hub id, with one clear message where that fails."""

from typing import Any

from safetensors import SafetensorError
from transformers import AutoFeatureExtractor, AutoModel

from meg_transformers.errors import InputError, listing
from meg_transformers.hub.resources import read_json, resolve_model
from meg_transformers.models.architecture import find_architecture
from meg_transformers.models.hardware import default_device, reuse_freed_memory
from meg_transformers.outputs import StrPath


def load_for_use(name: StrPath) -> tuple[Any, Any]:
    """Like `load_model`, with the model on the accelerator if there is one."""
    model, extractor = load_model(name)
    reuse_freed_memory()
    return model.to(default_device()), extractor


def load_model(name: StrPath) -> tuple[Any, Any]:
    """Give the model, in evaluation mode, and its feature extractor."""
    folder = resolve_model(name)
    find_architecture(read_json(folder / "config.json").get("model_type", ""))
    try:
        model, report = AutoModel.from_pretrained(folder, output_loading_info=True)
        extractor = AutoFeatureExtractor.from_pretrained(folder)
    except (OSError, SafetensorError, RuntimeError) as error:
        reason = str(error).split(". ")[0]
        raise InputError(f"The model in {name} is incomplete or damaged ({reason}). Copy it again.") from error
    if report["missing_keys"]:
        raise InputError(f"The weights in {name} lack {listing(report['missing_keys'], 3)}. Copy the model again.")
    return model, extractor
