"""Annotate and repair a recording in one call."""

import re
from dataclasses import replace
from pathlib import Path

import mne

from meg_transformers.cleaning.detection import annotate
from meg_transformers.cleaning.marks import Recorded
from meg_transformers.cleaning.prior import Prior
from meg_transformers.cleaning.repair import Repair
from meg_transformers.cleaning.report import cleaning_report
from meg_transformers.errors import InputError
from meg_transformers.outputs import has_keys, read_json
from meg_transformers.recordings.files import data_files
from meg_transformers.recordings.finding import find_recordings, only_one
from meg_transformers.recordings.inputs import input_files
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.write import fif_output, names_epochs, save_fif
from meg_transformers.reports.report import MARKER, Report, report_output
from meg_transformers.storage import OutputFormat, StrPath
from meg_transformers.storage.ownership import file_digest


def clean(
    data: object,
    model: StrPath | None = None,
    *,
    report: StrPath | None = None,
    overwrite: bool = False,
    **options: object,
) -> Recorded:
    """Find the faults of a recording, and fill in what is bad from the recording itself.

    It fits JointMEG's Gaussian over the channels to the recording, at its own rate, and then does what a generator's
    `annotate` and `repair` do. Blinks and heartbeats are annotated, but not removed.

    Args:
        data: A `Raw`, an `Epochs` or a path. What it marks as bad is filled in too.
        model: A JointMEG's folder or Hub id. It fills in a channel that is bad throughout better than geometry does.
        report: A folder for `report.html`, which shows what changed.
        overwrite: Replace an earlier report.
        **options: How to read it: the arguments of `Source`.

    Returns:
        A copy with the same rate, channels and `info`, in which all other samples are as they were.

    Example:
        ```python
        cleaned = meg_transformers.clean(raw)
        print(cleaned.info["bads"], cleaned.annotations.count())
        ```
    """
    destination = None if report is None else report_output(report, overwrite, data, model, options.get("events"))
    repair = _repair_of(only_one(find_recordings(data, **options)), model)
    if destination is not None:
        cleaning_report(repair).write(destination)
    return repair.applied(in_place=True)  # of the copy that was annotated


def _repair_of(source: Source, model: StrPath | None) -> Repair:
    prior = None
    if model is not None:
        from meg_transformers.models.loading import load_model

        prior = Prior.of(load_model(model)[1], source)
    return Repair(replace(source, data=annotate(source, prior)), prior)


def report_folder(output: Path) -> Path:
    """Return where the report of a cleaned file lies."""
    return output.with_name(re.sub(r"\.fif(\.gz)?$", "", output.name) + "_report")


def _cleaned_files(path: Path) -> list[Path]:
    """Know a cleaned file by the hash in its report. It has the user's own `info`, and so no sign of its own."""
    record = report_folder(path) / MARKER
    ours = has_keys(record, "details") and read_json(record)["details"].get("sha256") == file_digest(path)
    return data_files(path) if ours else []


CLEANED = OutputFormat("cleaned recording", _cleaned_files)


def clean_to_file(data: Path, output: Path, model: StrPath | None, overwrite: bool, **options: object) -> Report:
    """Like `clean`, into a FIF file with its report beside it. A continuous recording is never in memory whole."""
    read = data, model, options.get("events")
    destination = fif_output(output, overwrite, input_files(*read), CLEANED)
    folder = report_output(report_folder(output.expanduser()), overwrite, *read)
    source = only_one(find_recordings(data, **options))
    if (epoched := isinstance(source.open(), mne.BaseEpochs)) != names_epochs(output):
        kind, ending = ("holds epochs", "-epo.fif") if epoched else ("is continuous", "_raw.fif")
        raise InputError(f"{source.name} {kind}, like the result. Give the output a name that ends in {ending}.")
    repair = _repair_of(source, model)
    report = cleaning_report(repair)
    with folder.writing() as pages, destination.writing() as path:
        # MNE does not say in which precision epochs were stored.
        precise = getattr(repair.marked.data, "orig_format", "double") == "double"
        save_fif(repair.streamed(), path, "double" if precise else "single")
        report.details["sha256"] = file_digest(path)
        report.write_files(pages)
    return report
