from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from meg_transformers.cli import options


@options.reads_recordings
def compare(
    real: Annotated[Path, Argument(help="A real recording.")],
    generated: Annotated[Path, Argument(help="A generated recording, from any generator.")],
    output: options.OutputFolder,
    training: Annotated[
        list[Path] | None, Option(help="What the generator learned from, to search for copies. May be repeated.")
    ] = None,
    generated_events: Annotated[str | None, Option(metavar="FILE", help="As --events, for the generated data.")] = None,
    channel_type: options.ChannelType = "auto",
    channels: options.Channels = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Check generated data against real data, and write report.html and metrics.json."""
    from meg_transformers.evaluation.compare import comparison_report
    from meg_transformers.reports.report import report_output

    destination = report_output(output, overwrite, real, generated, reading.get("events"), generated_events, training)
    report = comparison_report(
        real,
        generated,
        training=training or None,
        generated_events=generated_events,
        channel_type=channel_type,
        channels=channels,
        seed=seed,
        **reading,
    )
    echo(f"{report.summary()}\n\nWrote {report.write(destination)}")
