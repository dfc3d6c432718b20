"""Preprocess many recordings in parallel, keeping each finished one on disk."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path

import joblib
from safetensors import SafetensorError

from meg_transformers.errors import DataWarning, InputError, warn
from meg_transformers.outputs import write_json
from meg_transformers.progress import hiding_progress, progress_is_hidden, track
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.preprocessing import Preprocessing
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.sketches import Landmarks
from meg_transformers.storage.layout import SKETCH


def preprocess_all(
    sources: Sequence[Source], settings: Preprocessing, folder: Path, jobs: int = 1, by_subject: bool = True
) -> list[Signal]:
    """Preprocess each source into `folder`, unless it is there from an earlier run with the same file and settings.

    All sources are tried before the bad ones are reported. The result is in an order that does not depend on that of
    `sources`. With `by_subject`, epochs whose metadata names their subjects become one signal for each.
    """
    sources = [part for source in sources for part in (source.by_subject() if by_subject else [source])]
    folder.mkdir(parents=True, exist_ok=True)
    cleaning = {subject: joblib.hash(vars(ica)) for subject, ica in settings.ica.items()}
    shared = json.dumps(vars(settings) | {"ica": cleaning}, sort_keys=True)
    headers = {folder / f"{joblib.hash(source.stamp() + shared)}.json": source for source in sources}
    pending = [(source, settings, header) for header, source in headers.items() if not _is_whole(header)]
    # Objects in memory would have to be copied to a worker, which costs more than it saves.
    jobs = min(jobs, len(pending)) if pending and all(source.path for source in sources) else 1
    calls = [joblib.delayed(_run)(*job, progress_is_hidden()) for job in pending]
    work = joblib.Parallel(jobs, return_as="generator_unordered")(calls)
    if failures := sorted(filter(None, track(work, "Preprocessing", len(pending)))):
        if len(failures) == len(headers) == 1:
            raise InputError(failures[0])
        raise InputError(
            f"{len(failures)} of {len(headers)} recordings cannot be used. The others are kept: mend or remove these, "
            "then run the same command again.\n" + "\n".join(f"- {failure}" for failure in failures)
        )
    for header in headers:
        for message in json.loads(header.with_suffix(".warnings").read_bytes()):
            warn(message)
    signals = sorted(map(Signal.load_header, headers), key=lambda s: (s.subject or "", s.digest, s.name))
    return _without_copies(signals)


def _without_copies(signals: Sequence[Signal]) -> list[Signal]:
    """Keep one of each set of recordings that differ in nothing but their files."""
    kept: dict[str, list[Signal]] = {}
    for signal in signals:
        earlier = kept.setdefault(signal.digest, [])
        if same := next((each for each in earlier if _same_content(each, signal)), None):
            warn(f"{signal.name} holds the same samples as {same.name}, and is used once.")
            continue
        if earlier:
            warn(f"{signal.name} holds the same samples as {earlier[0].name}, under another subject or other events.")
        earlier.append(signal)
    return [signal for signal in signals if signal in kept[signal.digest]]


def _same_content(first: Signal, second: Signal) -> bool:
    facts = [(x.subject, x.sensors.names, x.events.to_dict(), x.spans.tolist()) for x in (first, second)]
    return facts[0] == facts[1]


def _is_whole(header: Path) -> bool:
    try:
        signal = Signal.load_header(header)
        json.loads(header.with_suffix(".warnings").read_bytes())
        Landmarks.load(header.with_suffix(SKETCH))
        return (
            header.with_suffix(".f32").stat().st_size
            == 4 * (len(signal.sensors) + signal.num_covariates) * signal.length
        )
    except (OSError, ValueError, TypeError, KeyError, SafetensorError):
        return False


def _run(source: Source, settings: Preprocessing, header: Path, quiet: bool) -> str | None:
    """Return the reason if the source cannot be used. The header is written last, and so marks a finished one."""
    try:
        with warnings.catch_warnings(record=True) as caught, hiding_progress(quiet):
            warnings.simplefilter("always", DataWarning)
            signal = preprocess(source.read(), settings, header.with_suffix(".f32"))
    except InputError as error:
        return str(error.args[0]) if source.name in str(error) else f"{source.name}: {error.args[0]}"
    # Not yet worded, since another process may show them.
    messages = [each.message.args[0] for each in caught if isinstance(each.message, DataWarning)]
    write_json(header.with_suffix(".warnings"), messages)
    signal.save_header(header)
    return None
