"""Everything that knows an earlier format. The rest of the package sees only today's.

To change a format, raise `layout.FORMAT`, and add a step to `_STEPS`. Format 1 was written by two releases, and the
first of these left out some keys and files.
"""

import filecmp
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from meg_transformers.errors import check_format, listing
from meg_transformers.outputs import content_hash
from meg_transformers.storage.layout import CONFIG, EXTRACTOR, FORMAT, LOADER, MANIFEST, TRAINING

Content = dict[str, Any]

_RENAMED_ARGUMENTS = {"channels_per_example": "channels_per_window", "validation_examples": "validation_windows"}
# Format 1 left these out at these values.
_OPTIONAL_EXTRACTOR_FIELDS: Content = {
    **dict.fromkeys(("channels", "histories", "window_scales", "condition_durations"), None),
    **dict.fromkeys(("fitted_band", "fitted_sizes", "covariate_centre"), None),
    **dict.fromkeys(("authors_preprocessing", "runs_by_text"), False),
}
# A JointMEG that was saved without these has none, in any format.
_WITHOUT_ARTEFACTS: Content = {"learn_artefacts": False, "artefacts": {}}
_STAMPED_OPTIONS = {
    *("data", "events", "label_column", "stim_channel", "subject", "line_freq", "allow_maxshield", "sfreq"),
    *("channel_names", "channel_types", "target", "level", "classes", "needs_labels", "participant"),
}
# What these presets had when the first release began a run. Its `run.json` holds only their hashes.
_FIRST_PRESETS = ("gpt2meg", "gpt2meg-group", "gpt2meg-stream")
_FIRST_ARGUMENTS = {
    "learning_rate": 0.0001,
    "lr_scheduler_type": "constant",
    "max_grad_norm": 0.0,
    "patience": 5,
    "warmup_steps": 0,
    "adam_beta2": 0.999,
    "response_loss_weight": 0.0,
}
# Settings of the input that presets have changed, or now take from a backbone.
_INPUT_SETTINGS = {
    *("authors_preprocessing", "sampling_rate", "l_freq", "h_freq", "notch", "segment_seconds"),
    *("window_scales", "runs_by_text", "learn_artefacts"),
}
_SETTLED_BY_FITTING = {"condition_vectors", "window_seconds", "compensation_grade"}


def _training_from_1(content: Content) -> Content:
    renamed = {"training_sentences" if key == "heard" else key: value for key, value in content.items()}
    if isinstance(arguments := content.get("arguments"), dict):
        renamed["arguments"] = {_RENAMED_ARGUMENTS.get(name, name): value for name, value in arguments.items()}
    return renamed | ({"unrecorded": True} if content.get("saved_over") else {})


def _manifest_from_1(content: Content) -> Content:
    if "words" in (split := content.get("split") or {}):  # its spans hold only the first samples of the windows
        content["recordings"] = [each | {"margins": [0, split["window"] - 1]} for each in content["recordings"]]
    return {"reader_version": 1} | content


def _extractor_from_1(content: Content) -> Content:
    saved = LOADER in str(content.get("auto_map"))  # a preset gives some settings only
    return _OPTIONAL_EXTRACTOR_FIELDS | content if saved else content


# By file and by version: what turns that version into the next.
_STEPS: dict[tuple[str, int], Callable[[Content], Content]] = {
    (TRAINING, 1): _training_from_1,
    (EXTRACTOR, 1): _extractor_from_1,
    (MANIFEST, 1): _manifest_from_1,
}


def upgraded(file: str, content: Mapping[str, Any], owner: object) -> Content:
    """Return a JSON file's content in today's format, and refuse a later one. `owner` names it in the message."""
    migrated, version = dict(content), content.get("format_version", 1)
    check_format(version, FORMAT, str(owner))
    for step in range(version, FORMAT):
        migrated = _STEPS.get((file, step), dict)(migrated)
    if file == EXTRACTOR and "JointMEG" in str(migrated.get("auto_map")):
        migrated = _WITHOUT_ARTEFACTS | migrated
    return migrated | {"format_version": FORMAT} if "format_version" in migrated else migrated


def is_hashed_run(content: Content) -> bool:
    """Say whether a `run.json` is of format 1, which holds the hashes of the settings in place of their values."""
    return content.get("format_version") == 1 and isinstance(content.get("settings"), dict)


def run_from_hashes(content: Content, asked: Content, config: Content, extractor: Content) -> tuple[Content, list[str]]:
    """Recover the settings of a run of format 1.

    Args:
        content: Its `run.json`.
        asked: The record that the resuming command would write. Its values are tried first.
        config: The last checkpoint's config. Likewise `extractor`.

    Returns:
        The record in today's format, and the names of the settings whose values could not be found.
    """
    hashes = {_RENAMED_ARGUMENTS.get(name, name): value for name, value in content["settings"].items()}
    hashes = {"the adapters": content_hash(None)} | hashes
    explicit, unknown = set(asked["explicit"]), []

    def recovered(name: str, *candidates: object) -> object:
        matches = [value for value in candidates if content_hash(_marked_as_1(value)) == hashes.get(name)]
        # A part's config comes with that part, and each release hashed other entries of it.
        if name in hashes and not matches and not (name.endswith("_config") and name not in explicit):
            unknown.append(name)
        return (matches or candidates)[0]

    arguments = asked["arguments"]
    if asked["preset"] in _FIRST_PRESETS and set(_FIRST_ARGUMENTS) - set(hashes):
        arguments = arguments | {name: value for name, value in _FIRST_ARGUMENTS.items() if name not in explicit}
    inputs = {
        name: extractor[name]
        for name in (explicit | _INPUT_SETTINGS) - _SETTLED_BY_FITTING
        if name in extractor and name in asked["extractor"]
        if name not in explicit or asked["extractor"][name] not in (None, "auto")
    }
    record = asked | {
        "arguments": {name: recovered(name, value) for name, value in arguments.items()},
        # A field that came later takes its default, which is how the model then behaved.
        "config": {
            name: recovered(name, value, *([config.get(name)] if name != "model_type" else []))
            for name, value in asked["config"].items()
            if name != "format_version" and (name in hashes or name in explicit)
        },
        "extractor": asked["extractor"] | inputs,
        "seed": recovered("seed", asked["seed"]),
        "adapters": recovered("the adapters", asked["adapters"]),
        "data": hashes.get("the data", ""),
    }
    return record, unknown


def _marked_as_1(value: object) -> object:
    """Return a setting as format 1 hashed it. One that is a config, such as a codec's, has a version of its own."""
    return value | {"format_version": 1} if isinstance(value, dict) and "format_version" in value else value


def source_stamp(files: str, options: Mapping[str, object]) -> str:
    """Hash a source as prepared sets of every format know it: an option that came later counts only where it is set."""
    later = {name for name in options.keys() - _STAMPED_OPTIONS if options[name] is None or options[name] is False}
    return str(joblib.hash((files, {name: value for name, value in options.items() if name not in later})))


def misreading(reader_version: int, plain_simulation: bool, auxiliary_eeg: Sequence[str]) -> str | None:
    """Say what the reader of this version got wrong in a prepared set, if anything.

    Args:
        reader_version: The set's.
        plain_simulation: Whether it holds only the simulator's continuous recordings, which nothing misread.
        auxiliary_eeg: Those of its electrodes that today's reader would leave out.
    """
    if reader_version < 2 and not plain_simulation:
        return "misread some pauses, triggers and epochs"
    return f"took {listing(auxiliary_eeg)} for EEG" if reader_version < 3 and auxiliary_eeg else None


def has_sketches(reader_version: int) -> bool:
    """Say whether a prepared set of this reader's version holds a sketch of each recording."""
    return reader_version >= 4


def spans_on_epochs(spans: list[list[int]], stored_length: int, length: int, epoch_length: int) -> list[list[int]]:
    """Move recorded spans onto today's epochs. Format 1 resampled them end to end, which gave another length."""
    if stored_length == length:
        return spans
    edges = np.array(spans) * length / stored_length
    nearest = np.rint(edges / epoch_length) * epoch_length
    return np.where(np.abs(edges - nearest) < 2, nearest, np.rint(edges)).astype(int).tolist()


def was_saved_over(folder: Path) -> bool:
    """Say whether format 1 has saved other weights over a model. Its only trace is the later date of the config."""
    config = folder / CONFIG
    return not config.is_symlink() and config.stat().st_mtime > (folder / TRAINING).stat().st_mtime + 1


def lost_track(weight_hashes: Iterable[str | None], saved_over: str | None) -> bool:
    """Say whether format 1 has saved other weights over a model and left its record, by the inventory's hashes."""
    return "" in weight_hashes and saved_over is None


def run_wrote_model(checkpoints: Iterable[Path], model: Path) -> bool:
    """Say whether a run that noted no models, as in the first release, wrote this one: their extractors are alike."""
    saved = [each / EXTRACTOR for each in checkpoints if (each / EXTRACTOR).is_file()]
    return (model / EXTRACTOR).is_file() and any(filecmp.cmp(file, model / EXTRACTOR, False) for file in saved)
