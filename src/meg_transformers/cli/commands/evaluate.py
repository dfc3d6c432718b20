from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

from meg_transformers.cli import options


@options.reads_recordings
def evaluate(
    model: options.Model,
    data: options.Data,
    output: options.OutputFolder,
    duration: Annotated[float | None, Option(help="For forecasters: seconds of rollout.")] = None,
    training: Annotated[
        list[Path] | None, Option(help="Training data that is not in DATA: to search for copies, or fit baselines.")
    ] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="A setting such as top_p=0.9. May be repeated.")
    ] = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Score a model on data that it was not trained on, and write report.html and metrics.json."""
    from meg_transformers.evaluation.evaluate import evaluation_report
    from meg_transformers.kernels import on_device
    from meg_transformers.reports.report import report_output
    from meg_transformers.training.recipe import parse_settings

    destination = report_output(output, overwrite, model, reading.get("events"), data, training)
    given = {
        name: value for name, value in (("duration", duration), ("training", training or None)) if value is not None
    }
    with on_device(device):
        report = evaluation_report(model, list(data), seed, reading | given | parse_settings(settings))
    echo(f"{report.summary()}\n\nWrote {report.write(destination)}")
