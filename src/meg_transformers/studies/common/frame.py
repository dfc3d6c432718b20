"""What all studies share: their data, their kept runs, and their table and figure.

A study is a module `studies/NAME.py` with a function `run(study: Study) -> Outcome`.
"""

import importlib
import json
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from meg_transformers.data.store import PreparedData, is_prepared
from meg_transformers.errors import InputError, listing, unknown_name, warn
from meg_transformers.hub.resources import resolve_data, resolve_model
from meg_transformers.kernels import Device, on_device
from meg_transformers.outputs import content_hash, has_keys, jsonable, write_json, write_table
from meg_transformers.randomness import seeded
from meg_transformers.recordings.building import is_synthetic
from meg_transformers.recordings.finding import find_recordings
from meg_transformers.recordings.inputs import input_files
from meg_transformers.recordings.reader import Source
from meg_transformers.reports.style import ShownFigure, tidy
from meg_transformers.settings import Seed, checked, plain
from meg_transformers.simulation import write_simulation
from meg_transformers.storage import Output, OutputFormat, StrPath, matching, read_or_make, work_folder
from meg_transformers.storage.layout import CONFIG
from meg_transformers.storage.ownership import INVENTORY
from meg_transformers.studies import study_names
from meg_transformers.training.train import train

logger = logging.getLogger(__name__)

STUDY_FORMAT = 1
_SUMMARY = "study.json"


def _study_files(folder: Path) -> list[Path]:
    ours = has_keys(folder / _SUMMARY, "format_version", "study", "rows")
    return matching(folder, [_SUMMARY, "table.tsv", "figure.png"]) if ours else []


def _kept_runs(folder: Path) -> list[Path]:
    return matching(folder, [f"{name}-{'[0-9a-f]' * 8}/**/*.json" for name in study_names()])


STUDY = OutputFormat("study", _study_files, marker=_SUMMARY)
RUNS = OutputFormat("finished steps", _kept_runs, marker=INVENTORY)


@dataclass
class Outcome:
    """A study's result.

    Attributes:
        rows: The table, one dict a row.
        draw: Draws into an empty figure.
        caption: What the table and the figure show.
    """

    rows: list[dict[str, Any]]
    draw: Callable[[Figure], None]
    caption: str


@dataclass
class Study:
    """A study in progress.

    Attributes:
        folder: Keeps the finished runs of this study with these data and settings.
        data: The user's recordings. If there are none, the study simulates its own.
        options: How to read them: arguments of `Source`.
        model: A trained model to use, where the study needs just one.
        seed: The seed.
        max_steps: The most steps of each training run.
        settings: The user's `--set` values. Those that the study does not ask for go to its training runs.
    """

    folder: Path
    data: list[Any]
    options: dict[str, Any]
    model: StrPath | None
    seed: int
    max_steps: int | None
    settings: dict[str, Any]
    used: set[str] = field(default_factory=set)
    own: set[str] = field(default_factory=set)

    def setting(self, name: str, default: Any) -> Any:
        """Return one of the study's own settings. Ask before the first `train`."""
        self.own.add(name)
        kind = Any if default is None else list if isinstance(default, tuple) else type(default)
        return checked(name, self.settings[name], kind) if name in self.settings else default

    def refuse_model(self) -> None:
        """Refuse a user's model, in a study that compares several of its own."""
        if self.model is not None:
            raise InputError("This study trains its own models, so it cannot use the one given. Leave out --model.")

    def simulated(self, task: str = "evoked", subjects: int = 1, **options: Any) -> Path:
        """Return a simulated BIDS data set. The arguments are those of `write_simulation`."""
        options = {"seed": self.seed} | options
        root = self.folder / f"simulated-{content_hash([task, subjects, options])[:8]}"
        return root if root.exists() else write_simulation(root, task, subjects, **options)

    def sources(self, duration: float = 600.0, **simulation: Any) -> list[Source]:
        """Return the user's recordings, or else simulated ones of `duration` seconds a subject."""
        if any(map(is_prepared, self.data)):
            raise InputError(
                "This study changes how data is read, so it needs the recordings, not a prepared data set."
            )
        if self.data:
            return find_recordings(self.data, **self.options)
        return find_recordings(self.simulated(duration=self.setting("simulated_seconds", duration), **simulation))

    def step(self, name: str, compute: Callable[[], Any]) -> Any:
        """Return a result that JSON can hold, computing it unless an earlier run has."""

        def make(path: Path) -> None:
            logger.info(f"Running {name}.")
            write_json(path, jsonable(compute()))

        path = self.folder / f"step-{content_hash(name)[:16]}.json"
        return read_or_make(path, lambda path: json.loads(path.read_bytes()), make)

    def train(self, name: str, model: StrPath, data: Any, **settings: Any) -> Path:
        """Return the folder of a trained model. A finished run is kept, and an interrupted one continues."""
        output = self.folder / name
        theirs = {key: value for key, value in self.settings.items() if key not in self.own}
        self.used |= set(theirs)
        if not (output / CONFIG).exists():
            logger.info(f"Training {name}.")
            # The reading options are for the user's files; what a study derives from them is already read.
            options = self.options if data is self.data else {}
            settings |= theirs
            train(
                model, data, output, max_steps=self.max_steps, settings=settings, seed=self.seed, resume=True, **options
            )
        return output


def run_study(
    name: str,
    data: Sequence[Any],
    output: StrPath,
    *,
    model: StrPath | None = None,
    max_steps: int | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    overwrite: bool = False,
    device: Device = None,
    **options: Any,
) -> Outcome:
    """Run a study, and write `table.tsv`, `figure.png` and `study.json`.

    Its models and finished steps stay in `OUTPUT.runs`, so that the same call continues an interrupted study.
    """
    if name not in study_names():
        raise unknown_name("study", name, study_names())
    data, seed = resolve_data(list(data)), checked("seed", seed, Seed)
    settings = {name: plain(value) for name, value in (settings or {}).items()}
    destination = Output(output, STUDY, overwrite, input_files(data, model, options.get("events")))
    runs = destination.path.absolute().with_name(f"{destination.path.absolute().name}.runs")
    recordings = [item for item in data if not is_prepared(item)]
    sources = find_recordings(recordings, **options) if recordings else []
    stamps = [source.stamp() for source in sources]
    prepared = [PreparedData(item) for item in data if is_prepared(item)]
    simulated = all(is_synthetic(source.read().raw.info) for source in sources)
    simulated &= all(each.summary.synthetic for each in prepared)
    files = [file for each in prepared for file in each.folder.glob("*.json")]
    files += [] if model is None else resolve_model(model).glob("*.safetensors")
    stamps += [str(file.stat().st_mtime_ns) for file in sorted(files)]
    kept = f"What the study had finished is in {runs}, and the same command continues."
    with on_device(device), seeded(seed), work_folder(runs, RUNS), destination.noting_failure(lambda: kept):
        folder = runs / f"{name}-{content_hash([sorted(stamps), max_steps, settings or {}, seed])[:8]}"
        folder.mkdir(exist_ok=True)
        study = Study(folder, list(data), options, model, seed, max_steps, dict(settings or {}))
        outcome = importlib.import_module(f"meg_transformers.studies.{name.replace('-', '_')}").run(study)
    if unused := set(study.settings) - study.used - study.own:
        warn(f"The study made no use of {listing(sorted(unused))}. Its own settings are {listing(sorted(study.own))}.")
    if not outcome.rows:
        raise InputError(f"The {name} study found nothing to measure in this data.")
    figure = ShownFigure((9, 4))
    outcome.draw(figure)
    for axis in figure.axes:
        tidy(axis)
    figure.suptitle(f"{name} (simulated data)" if simulated else name, fontsize=11)
    with destination.writing() as folder:
        write_table(folder / "table.tsv", jsonable(outcome.rows))
        figure.savefig(folder / "figure.png", dpi=120)
        summary = {"study": name, "simulated": simulated, "seed": seed, "caption": outcome.caption}
        write_json(folder / _SUMMARY, {"format_version": STUDY_FORMAT, **summary, "rows": jsonable(outcome.rows)})
    return outcome
