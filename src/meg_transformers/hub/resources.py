"""Find presets, card templates and model folders."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from meg_transformers.errors import InputError, listing, unknown_name
from meg_transformers.hub.published import converted_folder
from meg_transformers.storage import StrPath
from meg_transformers.storage.layout import CONFIG, TRAINING
from meg_transformers.storage.records import TrainingRecord

DEMO_MODEL = Path(__file__).with_name("demo_model")
_HUB_OPTIONS = ("cache_dir", "local_files_only", "proxies", "revision", "subfolder", "token")


def resource(name: str) -> Path:
    """Locate `hub_configs` or `model_cards`: inside an installed wheel, or at the top of a checkout."""
    here = Path(__file__).parent
    return here / name if (here / name).is_dir() else here.parents[2] / name


def preset_names() -> list[str]:
    """List the presets."""
    return sorted(path.parent.name for path in resource("hub_configs").glob(f"*/{CONFIG}"))


def resolve_preset_or_model(name: StrPath) -> tuple[Path, bool]:
    """Return the folder of a preset, a local model or a Hub model, and whether it holds trained weights."""
    if str(name) in preset_names():
        return resource("hub_configs") / str(name), False
    if not Path(name).exists() and "/" not in str(name):
        raise unknown_name("preset", str(name), preset_names(), "A model folder or a Hub id (org/name) works too.")
    folder = _folder(name, with_record=True)
    # A model that has lost its weights must not pass for a preset.
    return folder, TrainingRecord.read(folder).is_of_weights or any(folder.glob("*.safetensors"))


def resolve_model(name: StrPath, with_record: bool = False) -> Path:
    """Return the folder of a trained model, fetching it if `name` is a Hub id such as `org/name` or `org/name@v1`.

    `with_record` refuses a cached copy that may lack the model's record of its training.
    """
    if str(name) in preset_names() and not Path(name, CONFIG).exists():
        raise InputError(
            f"{name} is a preset, which has no weights. Train it first: meg-transformers train {name} DATA"
        )
    return _folder(name, with_record)


def _folder(name: StrPath, with_record: bool) -> Path:
    path = converted_folder(name) or Path(name).expanduser()
    if not path.exists():
        path = download(str(name), "model")
        if with_record and not (path / TRAINING).exists():
            _check_no_record(str(name), path.name)
    if not (path / CONFIG).is_file():
        content = listing(sorted(item.name for item in path.iterdir()), 5) if path.is_dir() else "it is a file"
        raise InputError(
            f"{name} is not a model folder: it has no config.json ({content}). Give the output of `train`."
        )
    return path


def _check_no_record(name: str, commit: str) -> None:
    """Make sure that a Hub model has no record, where the cache has none."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    repo_id = name.partition("@")[0]
    with suppress(Exception):  # whatever the Hub answers, the cache notes a file that it does not have
        hf_hub_download(repo_id, TRAINING, revision=commit)
    if try_to_load_from_cache(repo_id, TRAINING, revision=commit) is None:
        raise InputError(
            f"The cached copy of {name} lacks {TRAINING}, which holds its settings and what it was trained on, and the "
            "Hub cannot be reached. Run this once with a connection."
        )


def resolve_data(data: Any) -> list[Any]:
    """Return `data` as a list, in which each `hf://datasets/org/name` has been fetched and each `~` expanded."""

    def resolve(item: Any) -> Any:
        if not isinstance(item, str | os.PathLike):
            return item
        remote = re.fullmatch(r"hf:/+datasets/(.+)", str(item))
        return download(remote[1], "dataset") if remote else Path(item).expanduser()

    return [resolve(item) for item in (data if isinstance(data, list | tuple) else [data])]


def download(name: str, repo_type: str) -> Path:
    """Fetch a Hub repository, or find it in the cache."""
    from huggingface_hub import snapshot_download

    repo_id, _, revision = name.partition("@")
    if repo_id.count("/") != 1 or repo_id.startswith((".", "/", "~")):
        raise InputError(f"{name} does not exist. Give a {repo_type} folder, or a Hub id such as org/name.")
    try:
        # Among recordings, a .bin is data and no pickle.
        ignored = ["*.pt", "*.pth", "*.ckpt"] + ["*.bin"] * (repo_type == "model")
        return Path(snapshot_download(repo_id, repo_type=repo_type, revision=revision or None, ignore_patterns=ignored))
    # The client raises its own errors and those of its HTTP library.
    except Exception as error:
        raise InputError(
            f"{name} is no local folder, and the Hub does not give it ({type(error).__name__}). Check the name and "
            "your connection, and for a private repository log in with `hf auth login`."
        ) from error


def hub_options(loading: Mapping[str, Any]) -> dict[str, Any]:
    """Pick what says where files lie from the arguments of `from_pretrained`."""
    return {name: loading[name] for name in _HUB_OPTIONS if loading.get(name) is not None}


def stored_file(name: str, file: str, options: Mapping[str, Any]) -> Path | None:
    """Return a file of a model folder or a Hub model, if it has that file."""
    from transformers.utils import cached_file

    try:
        path = cached_file(name, file, **options)
    except OSError:
        return None
    return None if path is None else Path(path)
