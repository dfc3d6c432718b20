"""Evaluate a trained model, by its task."""

from typing import Any

from torch import nn

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.errors import check_known
from meg_transformers.hub.resources import resolve_model
from meg_transformers.kernels import Device, on_device
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.models.loading import as_stored, load_for_use
from meg_transformers.randomness import keeping_random_state
from meg_transformers.recordings.finding import READING_OPTIONS
from meg_transformers.reports.report import Report, report_output
from meg_transformers.reports.tables import Metrics
from meg_transformers.storage import StrPath
from meg_transformers.storage.model_folder import read_record
from meg_transformers.training.task import find_task


def evaluate(
    model: StrPath | nn.Module,
    data: Any,
    *,
    feature_extractor: RecordingFeatureExtractor | None = None,
    output: StrPath | None = None,
    overwrite: bool = False,
    seed: int = 0,
    device: Device = None,
    **options: Any,
) -> Metrics:
    """Score a model on data that it was not trained on, each score beside its baseline.

    Args:
        model: A model folder, a Hub id or a model object.
        data: A recording, a folder or a BIDS root; a list of these; or a prepared data set. It may be the data that the
            model was trained from: the held-out parts are then used.
        feature_extractor: A model object's, if it is not the one that the model was loaded or made with.
        output: A folder to write `report.html` and `metrics.json` to.
        overwrite: Whether to replace an earlier report there.
        seed: The same seed gives the same scores.
        device: Where the model runs, such as `"cpu"`, `"cuda:1"` or `"mps"`. By default the accelerator, if any.
        **options: Reading options such as `events` and `subject`, and the settings of the model's task. A forecaster
            takes `duration`, `training`, `prompts`, `subjects`, `scored_seconds`, `top_p`, `temperature`,
            `guidance_scale` and `coupled`. A model whose record is missing or incomplete, such as a converted one,
            gets no verdicts unless you vouch with `unseen=True` that it has not seen this data.

    Returns:
        The metrics by name, as from `compare`.

    Example:
        ```python
        metrics = meg_transformers.evaluate("model", raw, duration=5, prompts=0)
        print(metrics["loss"]["value"], metrics["loss"]["floor"])
        ```
    """
    items = list(data) if isinstance(data, list | tuple) else [data]
    read = (model, items, options.get("training"), options.get("events"))
    destination = None if output is None else report_output(output, overwrite, *read)
    with on_device(device), as_stored(model, feature_extractor) as stored:
        report = evaluation_report(stored, items, seed, options)
    if destination is not None:
        report.write(destination)
    return report.metrics


@keeping_random_state()
def evaluation_report(model: StrPath, data: list[Any], seed: int, options: dict[str, Any]) -> Report:
    """Do the work of `evaluate`, and return its report."""
    network, extractor = load_for_use(folder := resolve_model(model, with_record=True))
    task = find_task(type(network))
    check_known("setting", options, [*task.scoring.model_fields, *READING_OPTIONS])
    settings = task.scoring.of(options | {"seed": seed})
    reading = {**task.reading, **{name: options[name] for name in READING_OPTIONS if name in options}}
    record = read_record(folder)
    unseen = EvaluationData.find(
        record.changed(unrecorded=False) if settings.unseen else record, extractor, data, reading
    )
    if settings.unseen and record.unrecorded:
        unseen.note = (
            f"{unseen.note if record.seen else ''} You have vouched that unrecorded training saw none of it.".strip()
        )
    report = task.evaluate(network, unseen, settings)
    if unseen.doubt:
        report.withhold_verdicts(unseen.doubt)
    report.details |= {"held_out": unseen.status, "seed": settings.seed}
    return report
