"""The whole path in one call: data, a tiny model, generated MEG, a figure and a report."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.errors import check_known
from meg_transformers.evaluation.alignment import align
from meg_transformers.evaluation.compare import LEGEND, add_comparison, training_pieces
from meg_transformers.evaluation.overview import plot_overview
from meg_transformers.hub.cards import MODEL_WITH_CARD
from meg_transformers.hub.resources import preset_names
from meg_transformers.kernels import Device, on_device
from meg_transformers.recordings.finding import find_recordings
from meg_transformers.recordings.inputs import input_files
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.spans import total_length
from meg_transformers.recordings.write import save_fif
from meg_transformers.reports.report import MARKER, REPORT, Report
from meg_transformers.simulation import simulate
from meg_transformers.storage import Output, OutputFormat, StrPath, matching
from meg_transformers.storage.model_folder import read_record
from meg_transformers.tasks.forecasting.pipeline import MEGGenerationPipeline
from meg_transformers.training.recipe import load_recipe
from meg_transformers.training.train import train

logger = logging.getLogger(__name__)

FIGURE = "overview.png"
_FEWEST_SECONDS, _REFERENCE_SECONDS = 30, 180


def _demo_files(folder: Path) -> list[Path]:
    report, model = list(REPORT.recognise(folder)), list(MODEL_WITH_CARD.recognise(folder / "model"))
    others = matching(folder, [FIGURE, "generated_raw.fif", "simulated_raw.fif"])
    return [*report, *model, *others] if report and (folder / FIGURE).is_file() else []


DEMO = OutputFormat(
    "demo",
    _demo_files,
    marker=MARKER,
    changed=lambda folder: MODEL_WITH_CARD.changed(folder / "model"),
    original_card=MODEL_WITH_CARD.original_card,
)


def run_demo(
    output: StrPath,
    data: Any = None,
    *,
    preset: str = "jointmeg-tiny",
    duration: float = 60.0,
    simulated_seconds: float = 400.0,
    max_steps: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    device: Device = None,
    **options: Any,
) -> Report:
    """Train a generator's preset on `data` or on simulated data, generate `duration` seconds, and compare the two."""
    generators = [name for name in preset_names() if load_recipe(name).task.name == "forecasting"]
    check_known("generator", [preset], generators)
    destination = Output(output, DEMO, overwrite, input_files(data, options.get("events")))
    sources = None if data is None else find_recordings(data, **options)
    with on_device(device), destination.writing() as folder, destination.scratch() as work:
        if sources is None:
            logger.info("Simulating a subject.")
            simulated = simulate(duration=simulated_seconds, seed=seed, preload=False).raw
            simulated.save(folder / "simulated_raw.fif", verbose="error")
            sources = [Source(folder / "simulated_raw.fif")]
        trained = train(preset, sources, work / "model", max_steps=max_steps, seed=seed)
        (work / "model").rename(folder / "model")  # without its checkpoints
        logger.info(trained.scores[0])

        extractor = trained.feature_extractor
        unseen = EvaluationData.find(read_record(folder / "model"), extractor, sources, {})
        part = max(unseen.parts, key=lambda each: total_length(each.unseen))
        # A few seconds show nothing, so a short recording is met whole.
        held_out = total_length(part.unseen) >= _FEWEST_SECONDS * part.signal.sfreq
        real = replace(part.signal, spans=part.unseen if held_out else part.signal.spans).first_seconds(
            _REFERENCE_SECONDS
        )
        start = real.spans[0, 0] / real.sfreq
        generator = MEGGenerationPipeline(trained.model, feature_extractor=extractor)
        generated = generator(
            duration=duration, events=real.events.between(start, start + duration), subject=real.subject, seed=seed
        )
        save_fif(generated, folder / "generated_raw.fif")

        logger.info("Comparing generated with real data.")
        kind = "simulated" if real.synthetic else "your"
        shown = real.to_raw().crop(start, (real.spans[-1, 1] - 1) / real.sfreq)
        plot_overview(shown, generated, title=f"{preset}, trained on {kind} data").savefig(folder / FIGURE, dpi=110)
        report = Report(f"{preset} on {kind} data", legend=LEGEND)
        report.notes.append(
            f"The rollout meets {'held-out stretches' if held_out else 'the start'} of the "
            f"{'simulated ' * real.synthetic}recording that the model learnt from. {trained.scores[0]}."
        )
        pair = align(real, extractor.load(generated), seed=seed)
        learnt = [replace(each.signal, spans=each.trained) for each in unseen.parts]
        add_comparison(report, pair, (piece for signal in learnt for piece in training_pieces(signal, pair)))
        if not held_out:
            report.withhold_verdicts("measured on training data")
        report.write_files(folder)
    return report
