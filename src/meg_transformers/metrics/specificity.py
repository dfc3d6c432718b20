"""Does a rollout continue its own prompt, or just any prompt?"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from meg_transformers.metrics import connectivity
from meg_transformers.metrics.spectra import DEFAULT_BAND, Band, power_spectra, shape_distance
from meg_transformers.recordings.spans import spread_evenly

MIN_PROMPTS = 6  # the fewest for which a signed-rank test can reach p < 0.05
CONTROLS = ("other continuation", "other rollout", "real pair")
_COHERENCE_CHANNELS = 64


def prompt_specificity(
    rollouts: Sequence[np.ndarray],
    continuations: Sequence[np.ndarray],
    sfreq: float,
    band: Band = DEFAULT_BAND,
    seed: int = 0,
) -> dict[str, dict[str, dict[str, Any]]]:
    """Test whether each rollout lies nearer to its prompt's true continuation than swapped pairs do.

    Args:
        rollouts: For each prompt, what the model made of it: `(channels, time)`, at least 2 s, without the prompt.
        continuations: For each prompt, what really followed.
        sfreq: The rate in Hz.
        band: The frequencies to compare.
        seed: For the bootstrap.

    Returns:
        For each distance (`spectrum`, `covariance`, `coherence`) and each of `CONTROLS`, the `median` over prompts of
        the control's distance minus the true pair's, its 95 % `interval`, and a signed-rank test's `p`.
        Positive values speak for the prompt.
    """
    channels = spread_evenly(len(rollouts[0]), _COHERENCE_CHANNELS)
    measures: dict[str, Any] = {"spectrum": (lambda x: power_spectra(x, sfreq, band, 1.0)[1], shape_distance)}
    if len(channels) > 1:
        measures["covariance"] = (connectivity.covariance, connectivity.covariance_distance)
        measures["coherence"] = (
            lambda x: connectivity.coherence(connectivity.cross_spectra(x[channels], sfreq, band)),
            connectivity.coherence_distance,
        )
    others = ~np.eye(len(rollouts), dtype=bool)
    result = {}
    for name, (describe, distance) in measures.items():
        made, true = [describe(x) for x in rollouts], [describe(x) for x in continuations]
        across, within = (np.array([[distance(b, a) for b in true] for a in side]) for side in (made, true))
        result[name] = {
            control: _paired_test(table.mean(axis=1, where=others) - across.diagonal(), seed)
            for control, table in zip(CONTROLS, (across, across.T, within), strict=True)
        }
    return result


def _paired_test(differences: np.ndarray, seed: int) -> dict[str, Any]:
    medians = np.median(np.random.default_rng(seed).choice(differences, (2000, len(differences))), axis=1)
    return {
        "median": float(np.median(differences)),
        "interval": tuple(np.percentile(medians, [2.5, 97.5]).tolist()),
        "p": float(stats.wilcoxon(differences).pvalue) if differences.any() else 1.0,
    }
