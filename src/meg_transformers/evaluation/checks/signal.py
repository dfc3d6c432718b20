"""Amplitude, spectra and bursts."""

from dataclasses import replace
from functools import partial

import numpy as np

from meg_transformers.evaluation.checks.scoring import (
    Check,
    compared_stretches,
    leave_out,
    long_enough,
    of_means,
    per_block,
    with_mean,
)
from meg_transformers.metrics import spectra, surrogates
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
BURSTS = Check("bursts", "Burstiness of rhythms", "Difference in excess kurtosis of the alpha and beta bands")
_MAX_CHANNELS = 64  # for bursts, whose mean a spread of channels pins down well


def add_spectra(report: Report, pair: Pair) -> None:
    """Add traces, amplitude, spectra and band-power topographies."""
    report.panels.append(Panel("Traces", "The middle of each recording.", partial(figures.traces_figure, pair)))
    if not long_enough(report, pair, 3, (AMPLITUDE, SPECTRUM, SHAPE, BAND_POWER)):
        return
    parts = compared_stretches(pair, surrogates.white_noise)
    variances = per_block(parts, lambda block: block.var(axis=1, dtype=np.float64), round(pair.sfreq))
    shuffled, rng = variances.second * pair.scale**2, np.random.default_rng(pair.seed)
    for channels in pair.sensors.by_type().values():
        shuffled[:, channels] = shuffled[:, rng.permutation(channels)]
    variances = variances._replace(surrogate=shuffled / pair.scale**2, floor_name="shuffled channels")
    names = pair.sensors.names
    report.scores.append(
        AMPLITUDE.score(of_means(lambda *s: with_mean(spectra.log_ratios(*s) / 2)), variances, names=names)
    )
    if pair.dead:
        report.scores[-1] = replace(report.scores[-1], verdict="differs", worst_part=pair.dead[0])

    segment = 4.0 if pair.seconds >= 60 else 1.0
    welch = partial(spectra.power_spectra, sfreq=pair.sfreq, band=pair.band)
    frequencies = welch(pair.real.data[:1], segment=segment)[0]
    fine = per_block(parts, lambda block: welch(block, segment=segment)[1], round(segment * pair.sfreq))
    coarse = fine if segment == 1 else per_block(parts, lambda block: welch(block, segment=1.0)[1], round(pair.sfreq))
    report.scores += [
        SPECTRUM.score(
            of_means(_by_channel_and_frequency), fine, names=[*names, *(f"{f:.3g} Hz" for f in frequencies)]
        ),
        SHAPE.score(of_means(lambda *sides: with_mean(spectra.shape_distances(*sides))), coarse, names=names),
        BAND_POWER.score(of_means(partial(spectra.worst_band_ratio, frequencies)), fine),
    ]

    means = pair.named(fine.real.mean(axis=0), fine.generated.mean(axis=0) + spectra.TINY)
    real, generated = (spectra.band_powers(frequencies, power) for power in means.values())
    report.details["band_power_ratio"] = {band: generated[band].sum() / real[band].sum() for band in real}
    caption = (
        f"Welch spectra with {segment:g} s segments: each channel, then the median and the middle 80 % of channels."
    )
    report.panels.append(Panel("Spectra", caption, partial(figures.spectra_figure, pair, frequencies, means)))
    if (rows := mappable(pair.sensors)) is not None:
        powers = {
            side: {
                "{}, {}–{} Hz".format(band, *spectra.BANDS[band]): side_spectra[band] * pair.scale**2
                for band in side_spectra
            }
            for side, side_spectra in pair.named(real, generated).items()
        }
        draw = partial(topography_figure, pair.sensors, rows, powers)
        report.panels.append(Panel("Topographies", "Amplitude in each band, seen from above with the nose up.", draw))


def _by_channel_and_frequency(real: np.ndarray, generated: np.ndarray) -> np.ndarray:
    ratios = spectra.log_ratios(real, generated)
    return np.r_[with_mean(ratios.mean(axis=1)), ratios.mean(axis=0)]


def add_bursts(report: Report, pair: Pair) -> None:
    """Add how unevenly the rhythms' power is spread over time."""
    if pair.band[0] > 13 or pair.band[1] < 13:
        leave_out(report, [BURSTS], "The recordings' band does not reach the alpha and beta rhythms.")
    elif long_enough(report, pair, 10, [BURSTS]):
        channels = spread_evenly(len(pair.sensors), _MAX_CHANNELS)
        # Kurtosis depends on the length that it is measured over, so all blocks are of one length.
        size = round(min(np.clip(pair.seconds / 10, 5, 30), pair.seconds / 3) * pair.sfreq)
        values = compared_stretches(pair, surrogates.random_phases).map(
            lambda side: np.array(
                [
                    burstiness(side.data[channels, end - size : end], pair.sfreq)
                    for end in range(size, len(side) + 1, size)
                ]
            )
        )
        distance = of_means(lambda real, generated: np.abs(with_mean(real - generated)))
        report.scores.append(BURSTS.score(distance, values, names=["alpha", "beta"]))
        report.details["burst_kurtosis"] = {"real": values.real.mean(), "generated": values.generated.mean()}
