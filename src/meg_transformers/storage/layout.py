"""The name of every stored file, and how a model folder or a prepared data set is known by its files."""

import re
from collections.abc import Iterable
from pathlib import Path

from meg_transformers.outputs import has_keys
from meg_transformers.storage.ownership import CARD, INVENTORY, OutputFormat, matching

FORMAT = 2  # of model folders, prepared data sets and checkpoints alike

# A model folder
CONFIG = "config.json"
EXTRACTOR = "preprocessor_config.json"
GENERATION = "generation_config.json"
TRAINING = "training.json"
FIGURE = "training.png"
LOADER = "load_meg_transformers"
ADAPTERS = "adapter_config.json"
ADAPTER_WEIGHTS = "adapter_model.safetensors"
FITTED_BUFFERS = "adapter_buffers.safetensors"
ALL_SUBJECTS = "*"  # in a feature extractor, the key of an ICA that is no one subject's
# Exact forms, since `model_best.safetensors` is the user's.
WEIGHTS = ("model.safetensors", "model-?????-of-?????.safetensors", "model.safetensors.index.json")
MODEL_FILES: tuple[str, ...] = (*WEIGHTS, CONFIG, GENERATION, EXTRACTOR, f"{LOADER}.py", TRAINING, FIGURE)

# A prepared data set
MANIFEST = "prepared.json"
SKETCH = ".sketch"
DATA_FILES = (
    MANIFEST,
    "dataset_dict.json",
    f"sketches/*{SKETCH}",
    EXTRACTOR,
    *(
        f"{split}/{name}"
        for split in ("train", "validation", "test")
        for name in ("data-?????-of-?????.arrow", "state.json", "dataset_info.json")
    ),
)

# A run's folder, `OUTPUT.checkpoints`
CHECKPOINTS = ".checkpoints"
RUN = "run.json"
OWN_MODELS = "models.json"
RUN_DATA = "data"
RUN_CACHE = "cache"
FIRST_STAGE = "codec"  # a run's folder of its own, which ends with a `STAGE_MODEL`
STAGE_MODEL = "model"

# A checkpoint
COMPLETE = "complete.json"
TRAINER_STATE = "trainer_state.json"
TRAINER_ARGUMENTS_PICKLE = "training_args.bin"
CHECKPOINT_FILES = (
    COMPLETE,
    TRAINER_STATE,
    *MODEL_FILES,
    ADAPTERS,
    ADAPTER_WEIGHTS,
    FITTED_BUFFERS,
    "optimizer.pt",
    "optimizer.bin",
    "optimizer_0/*",
    "pytorch_model_fsdp.bin",
    "pytorch_model_fsdp_0/*",
    "rng_state*.pth",
    "scaler.pt",
    "scheduler.pt",
    TRAINER_ARGUMENTS_PICKLE,
)


def sketch_file(folder: Path, recording: int) -> Path:
    """Return where a prepared data set keeps the sketch of one of its recordings."""
    return folder / "sketches" / f"{recording}{SKETCH}"


def weight_files(folder: Path) -> list[Path]:
    """List the weights that `from_pretrained` would read: the single file, or else the shards and their index."""
    return matching(folder, WEIGHTS[:1]) or matching(folder, WEIGHTS[1:])


def cached_files(folder: Path) -> list[Path]:
    """List the files that `preprocess_all` keeps in a folder."""
    return matching(folder, [f"{'[0-9a-f]' * 32}.{ending}" for ending in ("json", "warnings", "f32", SKETCH[1:])])


def _mentions(file: Path, pattern: str) -> bool:
    """Go by a file's bytes, so that one of ours is known even if it is cut short."""
    return file.is_file() and re.search(pattern.encode(), file.read_bytes()) is not None


def model_files(folder: Path) -> list[Path]:
    """List the files of one of our models in a folder, or none if it holds no such model."""
    if (folder / f"{LOADER}.py").is_file() or _mentions(folder / CONFIG, LOADER):
        return matching(folder, [*MODEL_FILES, CARD])
    return []


def saved_parts(model_types: Iterable[str]) -> OutputFormat:
    """Describe what `save_pretrained` may replace: some parts of a model, or a config that was written by hand."""
    ours = rf'"model_type":\s*"({"|".join(model_types)})"'

    def recognise(folder: Path) -> list[Path]:
        parts = [GENERATION, ADAPTERS, ADAPTER_WEIGHTS]
        subclass = has_keys(folder / CONFIG, "format_version", "model_type", "transformers_version")
        if model_files(folder) or subclass or _mentions(folder / CONFIG, ours):
            return matching(folder, [*MODEL_FILES, *parts, "model.*.safetensors", "model.safetensors.index.*.json"])
        extractor = _mentions(folder / EXTRACTOR, LOADER) and not (folder / MANIFEST).exists()
        return matching(folder, [EXTRACTOR] * extractor + parts * (not (folder / CONFIG).exists()))

    return OutputFormat("model", recognise, marker=CONFIG)


def _data_files(folder: Path) -> list[Path]:
    signs = has_keys(folder / MANIFEST, "format_version", "recordings", "summary") or (
        (folder / "dataset_dict.json").is_file() and _mentions(folder / EXTRACTOR, LOADER)
    )
    return matching(folder, DATA_FILES) if signs else []


PREPARED = OutputFormat(
    "prepared data set",
    _data_files,
    marker=MANIFEST,
    never_edited=("*.arrow", "state.json", "dataset_*.json", f"*{SKETCH}"),
)
PREPROCESSED = OutputFormat("preprocessed recordings", cached_files, marker=INVENTORY)
