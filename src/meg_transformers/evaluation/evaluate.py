"""Evaluate a trained model. The work is done by `evaluation/TASK.py`, which the model's class names.

A task's module has one function: `evaluate(model, data, *, seed, <its settings>, **reading options) -> Report`.
"""

import importlib
import importlib.util
import inspect
from typing import Any

from meg_transformers.errors import InputError, check_known
from meg_transformers.hub.resources import resolve_data, resolve_model
from meg_transformers.models.architecture import find_architecture
from meg_transformers.outputs import StrPath, read_json
from meg_transformers.recordings.finding import READING_OPTIONS
from meg_transformers.reports.report import Report, report_output


def evaluate(
    model: StrPath, data: Any, *, output: StrPath | None = None, overwrite: bool = False, seed: int = 0, **options: Any
) -> dict[str, dict[str, Any]]:
    """Score a model on data that it was not trained on, each score beside its baseline.

    Args:
        model: A model folder or a Hub id.
        data: A recording, a folder or a BIDS root; a list of these; or a prepared data set. It may be the data that the
            model was trained from: the held-out parts are then used.
        output: A folder to write `report.html` and `metrics.json` to.
        overwrite: Whether to replace an earlier report there.
        seed: The same seed gives the same scores.
        **options: Reading options such as `events` and `subject`, and the settings of the model's task. A forecaster
            takes `duration`, `training`, `prompts`, `subjects`, `scored_seconds`, `top_p`, `temperature`,
            `guidance_scale` and `coupled`.

    Returns:
        The metrics by name, as from `compare`.
    """
    items = list(data) if isinstance(data, list | tuple) else [data]
    read = (model, items, options.get("training"), options.get("events"))
    destination = None if output is None else report_output(output, overwrite, *read)
    report = evaluation_report(model, items, seed, options)
    if destination is not None:
        report.write(destination)
    return report.metrics


def evaluation_report(model: StrPath, data: list[Any], seed: int, options: dict[str, Any]) -> Report:
    """Do the work of `evaluate`, and return its report."""
    folder = resolve_model(model)
    architecture = find_architecture(read_json(folder / "config.json").get("model_type", ""))
    model_class = architecture.model_class(architecture.config.from_pretrained(folder))
    name = f"meg_transformers.evaluation.{getattr(model_class, 'task', None)}"
    if importlib.util.find_spec(name) is None:
        raise InputError(
            f"A {model_class.__name__} has no evaluation of its own. Its held-out scores are on its model card; "
            "evaluate a model that is built on it."
        )
    run = importlib.import_module(name).evaluate
    parameters = inspect.signature(run).parameters.values()
    settings = [item.name for item in parameters if item.kind is item.KEYWORD_ONLY and item.name != "seed"]
    check_known("setting", options, [*settings, *READING_OPTIONS])
    return run(str(folder), resolve_data(data), seed=seed, **options)
