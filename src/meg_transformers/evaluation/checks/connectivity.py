"""Covariance, coherence and lagged coupling."""

from functools import partial

import numpy as np

from meg_transformers.evaluation.checks.scoring import (
    Check,
    compared_stretches,
    effect_score,
    leave_out,
    long_enough,
    of_means,
    per_block,
)
from meg_transformers.metrics import connectivity, spectra, surrogates
from meg_transformers.metrics.pair import Pair
from meg_transformers.metrics.scaling import correlate
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.reports.report import Panel, Report
from meg_transformers.reports.signal_figures import covariance_figure

COVARIANCE = Check("covariance", "Covariance", "Relative Frobenius distance")
PATTERN = Check("covariance_pattern", "Which channels move together", "r of off-diagonal covariances", "higher")
STRENGTH = Check("covariance_strength", "How much channels move together", "Ratio of off-diagonal norms", "one")
COHERENCE = Check("coherence", "Coherence", "Mean absolute difference over pairs and frequencies")
LAGGED = Check(
    "lagged_connectivity", "Lagged connectivity", "Relative squared error of the imaginary coherence", ideal=0
)
_MAX_CHANNELS = 64  # a spread of channels pins a mean over pairs down well


def add_connectivity(report: Report, pair: Pair) -> None:
    """Add covariance, coherence and its imaginary part."""
    checks = (COVARIANCE, PATTERN, STRENGTH, COHERENCE, LAGGED)
    if len(pair.sensors) < 3:
        leave_out(report, checks, "Needs three channels.")
        return
    if not long_enough(report, pair, 3, checks):
        return
    parts, names = compared_stretches(pair, surrogates.shifted_channels), pair.sensors.names
    matrices = per_block(parts, connectivity.covariance, round(pair.sfreq))
    report.scores += [
        COVARIANCE.score(of_means(connectivity.covariance_distance, connectivity.row_distances), matrices, names=names),
        PATTERN.score(of_means(connectivity.covariance_correlation, correlate), matrices, names=names),
        STRENGTH.score(of_means(connectivity.covariance_norm_ratio), matrices),
    ]
    means = pair.named(matrices.real.mean(axis=0), matrices.generated.mean(axis=0))
    caption = f"Covariance between channels, each in units of its {pair.reference} standard deviation (z)."
    report.panels.append(Panel("Covariance", caption, partial(covariance_figure, means)))
    if not long_enough(report, pair, 10, [COHERENCE, LAGGED]):
        return
    channels = spread_evenly(len(pair.sensors), _MAX_CHANNELS)
    describe = partial(connectivity.cross_spectra, sfreq=pair.sfreq, band=pair.band)
    cross = per_block(parts, lambda block: describe(block[channels]), round(2 * pair.sfreq))
    frequencies = spectra.power_spectra(pair.real.data[:1], pair.sfreq, pair.band, 1.0)[0]

    def distances(*sides: np.ndarray) -> np.ndarray:
        differences = np.abs(np.subtract(*map(connectivity.coherence, sides)))
        return np.r_[differences.mean(), differences.mean(axis=1)]

    report.scores.append(COHERENCE.score(of_means(distances), cross, names=[f"{each:.0f} Hz" for each in frequencies]))
    bands = spectra.band_masks(frequencies)
    # So weighted, every band holds the same noise.
    weights = np.array([mask / np.sqrt(mask.sum()) for mask in bands.values()], np.float32)
    lagged = [weights @ connectivity.imaginary_coherency(side) for side in cross[:4]]
    report.scores.append(effect_score(LAGGED, lagged, list(bands), "lagged coupling"))
