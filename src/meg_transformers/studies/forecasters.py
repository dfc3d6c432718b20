"""All forecasters on the same held-out samples, and their rollouts."""

from functools import partial, reduce
from typing import Any

from matplotlib.figure import Figure

from meg_transformers.recordings.spans import intersect
from meg_transformers.studies.common.drawing import draw_bars, draw_spectra
from meg_transformers.studies.common.forecasting import Candidate, first_samples, reference_rows
from meg_transformers.studies.common.frame import Outcome, Study

PRESETS = ["repeat", "ar-tiny", "wavenet-tiny", "wavenet-mix-tiny", "gpt2meg-tiny", "flatgpt2-tiny"]
_SCORED_SAMPLES = 3000


def run(study: Study) -> Outcome:
    """Train each of the `presets`, and score `duration` seconds of its rollout."""
    study.refuse_model()
    presets, seconds = study.setting("presets", PRESETS), study.setting("duration", 60.0)
    sources = study.sources()
    candidates = {
        name: Candidate(study, study.train(f"model-{i}", name, sources), sources) for i, name in enumerate(presets)
    }
    # Each model's split depends on its window, so only what all of them held out is scored, after the longest context.
    held_out = zip(*([part.scored for part in each.parts] for each in candidates.values()), strict=True)
    spans = first_samples([reduce(intersect, candidate_spans) for candidate_spans in held_out], _SCORED_SAMPLES)
    first = max(each.model.config.context_length for each in candidates.values())

    def judge(candidate: Candidate) -> dict[str, Any]:
        return candidate.judge_rollout(seconds) | {"forecasts": candidate.judge_forecasts(spans, first)}

    results = {name: study.step(f"the rollout of {name}", partial(judge, each)) for name, each in candidates.items()}
    rows = [
        {
            "model": name,
            "loss": result["forecasts"]["model"].get("loss"),
            "frequencies_loss": result["forecasts"]["frequencies"]["loss"],
        }
        | {key: result["forecasts"]["model"].get(key) for key in ("top1", "top5", "mse")}
        | result["scores"]
        for name, result in results.items()
    ]

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        draw_spectra(left, results)
        gains = {row["model"]: row["loss"] and row["frequencies_loss"] - row["loss"] for row in rows}
        draw_bars(right, gains, "Held-out gain over token frequencies (nats a token)")

    caption = (
        "Forecasts of the same held-out samples, then scores of a rollout: the spectrum's mean |log10 ratio|, and "
        "correlations for the rest. FlatGPT2's forecasts are of its own tokens, and do not compare with the others'."
    )
    return Outcome(rows + reference_rows("model", results[presets[0]]), draw, caption)
