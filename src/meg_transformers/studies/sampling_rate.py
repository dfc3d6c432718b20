"""How much easier the next sample gets when the same band is sampled faster."""

from functools import partial
from typing import Any

from matplotlib.figure import Figure

from meg_transformers.reports.style import BASELINE, as_plain_text
from meg_transformers.studies.common.forecasting import Candidate, first_samples
from meg_transformers.studies.common.frame import Outcome, Study

_SCORED_SAMPLES = 2000


def run(study: Study) -> Outcome:
    """Retrain the `presets` at each of the `rates`, with the low-pass and the context in samples held fixed."""
    study.refuse_model()
    presets = study.setting("presets", ["ar-tiny", "wavenet-mix-tiny"])
    rates = study.setting("rates", [100, 150, 200, 250])
    sources = study.sources(duration=120.0, sfreq=500.0)

    def judge(index: int, rate: float) -> dict[str, Any]:
        candidate = Candidate(
            study, study.train(f"model-{index}-{rate:g}", presets[index], sources, sampling_rate=rate), sources
        )
        return candidate.judge_forecasts(first_samples([part.scored for part in candidate.parts], _SCORED_SAMPLES), 0)

    rows = []
    for rate in rates:
        results = {
            name: study.step(f"{name} at {rate:g} Hz", partial(judge, i, rate)) for i, name in enumerate(presets)
        }
        scores = {name: result["model"] for name, result in results.items()}
        scores |= {name: score for name, score in results[presets[0]].items() if name == "repeat"}
        rows += [
            {"rate": rate, "model": name} | {key: score.get(key) for key in ("loss", "top1", "top5", "mse")}
            for name, score in scores.items()
        ]

    def draw(figure: Figure) -> None:
        for axis, key, label in zip(figure.subplots(1, 2), ("top1", "top5"), ("Top-1", "Top-5"), strict=True):
            for index, name in enumerate(dict.fromkeys(row["model"] for row in rows)):
                colour = BASELINE if name == "repeat" else f"C{index + 1}"
                axis.plot(
                    rates,
                    [100 * row[key] for row in rows if row["model"] == name],
                    "o-",
                    color=colour,
                    label=as_plain_text(name),
                )
            axis.set(xlabel="Sampling rate (Hz)", ylabel=f"{label} accuracy (%)", ylim=(0, None), xticks=rates)
        axis.legend(frameon=False)

    return Outcome(rows, draw, "Held-out forecasts of the next sample, beside repeating the last one.")
