"""Amplitude, spectra, covariance, coherence and bursts."""

from functools import partial

import numpy as np

from meg_transformers.evaluation.checks.scoring import Check, leave_out, long_enough, of_means, per_block, stretches
from meg_transformers.metrics import connectivity, spectra, surrogates
from meg_transformers.metrics.pair import Pair
from meg_transformers.metrics.stability import burstiness
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.reports import signal_figures as figures
from meg_transformers.reports.report import Panel, Report
from meg_transformers.reports.topography import mappable, topography_figure

AMPLITUDE = Check("amplitude", "Amplitude", "Mean |log10 ratio| of the channels' standard deviations")
SPECTRUM = Check("spectrum", "Power spectrum", "Mean |log10 ratio| over channels and frequencies")
SHAPE = Check("spectral_shape", "Shape of the spectrum", "Jensen–Shannon distance of normalised spectra")
BAND_POWER = Check("band_power", "Power in each band", "Mean |log10 ratio| in the band that is furthest off")
COVARIANCE = Check("covariance", "Covariance", "Relative Frobenius distance")
PATTERN = Check("covariance_pattern", "Which channels move together", "r of off-diagonal covariances", "higher")
STRENGTH = Check("covariance_strength", "How much channels move together", "Ratio of off-diagonal norms", "one")
COHERENCE = Check("coherence", "Coherence", "Mean absolute difference over pairs and frequencies")
BURSTS = Check("bursts", "Burstiness of rhythms", "Difference in excess kurtosis of the alpha and beta bands")
_MAX_CHANNELS = 64  # for coherence and bursts, whose means a spread of channels pins down well


def add_spectra(report: Report, pair: Pair) -> None:
    """Add traces, amplitude, spectra and band-power topographies."""
    report.panels.append(Panel("Traces", "The middle of each recording.", partial(figures.traces_figure, pair)))
    if not long_enough(report, pair, 3, (AMPLITUDE, SPECTRUM, SHAPE, BAND_POWER)):
        return
    parts = stretches(pair, surrogates.white_noise)
    variances = per_block(parts, lambda block: block.var(axis=1, dtype=np.float64), round(pair.sfreq))
    shuffled, rng = variances.second * pair.scale**2, np.random.default_rng(pair.seed)
    for channels in pair.sensors.by_type().values():
        shuffled[:, channels] = shuffled[:, rng.permutation(channels)]
    variances = variances._replace(surrogate=shuffled / pair.scale**2, floor_name="shuffled channels")
    report.scores.append(AMPLITUDE.score(of_means(lambda a, b: spectra.log_ratio(a, b) / 2), variances))

    segment = 4.0 if pair.seconds >= 60 else 1.0
    welch = partial(spectra.power_spectra, sfreq=pair.sfreq, band=pair.band)
    frequencies = welch(pair.real.data[:1], segment=segment)[0]
    fine = per_block(parts, lambda block: welch(block, segment=segment)[1], round(segment * pair.sfreq))
    coarse = fine if segment == 1 else per_block(parts, lambda block: welch(block, segment=1.0)[1], round(pair.sfreq))
    report.scores += [
        SPECTRUM.score(of_means(spectra.log_ratio), fine),
        SHAPE.score(of_means(spectra.shape_distance), coarse),
        BAND_POWER.score(of_means(partial(spectra.worst_band_ratio, frequencies)), fine),
    ]

    means = {"real": fine.real.mean(axis=0), "generated": fine.generated.mean(axis=0) + spectra.TINY}
    real, generated = (spectra.band_powers(frequencies, power) for power in means.values())
    report.details["band_power_ratio"] = {band: generated[band].sum() / real[band].sum() for band in real}
    caption = (
        f"Welch spectra with {segment:g} s segments: each channel, then the median and the middle 80 % of channels."
    )
    report.panels.append(Panel("Spectra", caption, partial(figures.spectra_figure, pair, frequencies, means)))
    if (rows := mappable(pair.sensors)) is not None:
        powers = {
            side: {"{}, {}–{} Hz".format(band, *spectra.BANDS[band]): own[band] * pair.scale**2 for band in own}
            for side, own in (("real", real), ("generated", generated))
        }
        draw = partial(topography_figure, pair.sensors, rows, powers)
        report.panels.append(Panel("Topographies", "Amplitude in each band, seen from above with the nose up.", draw))


def add_connectivity(report: Report, pair: Pair) -> None:
    """Add covariance and coherence."""
    checks = (COVARIANCE, PATTERN, STRENGTH, COHERENCE)
    if len(pair.sensors) < 3:
        leave_out(report, checks, "Needs three channels.")
        return
    if not long_enough(report, pair, 3, checks):
        return
    parts = stretches(pair, surrogates.shifted_channels)
    matrices = per_block(parts, connectivity.covariance, round(pair.sfreq))
    report.scores += [
        COVARIANCE.score(of_means(connectivity.covariance_distance), matrices),
        PATTERN.score(of_means(connectivity.covariance_correlation), matrices),
        STRENGTH.score(of_means(connectivity.covariance_norm_ratio), matrices),
    ]
    means = {"real": matrices.real.mean(axis=0), "generated": matrices.generated.mean(axis=0)}
    caption = "Covariance between channels, each in units of its real standard deviation (z)."
    report.panels.append(Panel("Covariance", caption, partial(figures.covariance_figure, means)))
    if long_enough(report, pair, 10, [COHERENCE]):
        channels = spread_evenly(len(pair.sensors), _MAX_CHANNELS)
        describe = partial(connectivity.cross_spectra, sfreq=pair.sfreq, band=pair.band)
        cross = per_block(parts, lambda block: describe(block[channels]), round(2 * pair.sfreq))
        distance = of_means(lambda *sides: connectivity.coherence_distance(*map(connectivity.coherence, sides)))
        report.scores.append(COHERENCE.score(distance, cross))


def add_bursts(report: Report, pair: Pair) -> None:
    """Add how unevenly the rhythms' power is spread over time."""
    if pair.band[0] > 13 or pair.band[1] < 13:
        leave_out(report, [BURSTS], "The recordings' band does not reach the alpha and beta rhythms.")
    elif long_enough(report, pair, 15, [BURSTS]):
        channels = spread_evenly(len(pair.sensors), _MAX_CHANNELS)
        # Kurtosis depends on the length that it is measured over, so all blocks are of one length.
        size = round(np.clip(pair.seconds / 10, 5, 30) * pair.sfreq)
        values = stretches(pair, surrogates.random_phases).map(
            lambda side: np.array(
                [
                    burstiness(side.data[channels, end - size : end], pair.sfreq)
                    for end in range(size, len(side) + 1, size)
                ]
            )
        )
        report.scores.append(BURSTS.score(of_means(lambda real, generated: abs(real - generated)), values))
        report.details["burst_kurtosis"] = {"real": values.real.mean(), "generated": values.generated.mean()}
