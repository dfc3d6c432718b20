"""What nucleus sampling does to a rollout's spectrum."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from meg_transformers.studies.common.drawing import draw_bars, draw_spectra
from meg_transformers.studies.common.forecasting import study_model
from meg_transformers.studies.common.frame import Outcome, Study


def run(study: Study) -> Outcome:
    """Generate `duration` seconds at each of the `values` of top-p."""
    values, seconds = study.setting("values", [0.6, 0.72, 0.8, 0.9, 1.0]), study.setting("duration", 30.0)
    candidate = study_model(study, study.sources())
    results = {
        f"top-p {value:g}": study.step(f"top-p {value:g}", partial(candidate.judge_rollout, seconds, top_p=value))
        for value in values
    }
    rows = [
        {
            "top_p": value,
            "spectrum": result["scores"]["spectrum"],
            "spectrum_ceiling": result["ceilings"]["spectrum"],
            "white_noise": result["floors"]["spectrum"],
            "power_ratio": np.sum(result["spectra"]["generated"]) / np.sum(result["spectra"]["real"]),
        }
        for value, result in zip(values, results.values(), strict=True)
    ]

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        draw_spectra(left, results)
        draw_bars(
            right,
            {name: result["scores"]["spectrum"] for name, result in results.items()},
            "Spectrum: mean |log10 ratio|",
        )

    return Outcome(rows, draw, "The spectrum's mean |log10 ratio| to the real one, and generated over real power.")
