"""Responses to stimuli. Trials are `(trials, channels, time)`, and responses `(conditions, channels, time)`."""

import numpy as np

from meg_transformers.metrics.scaling import correlate

RESPONSIVE_CHANNELS = 20


def course_correlation(real: np.ndarray, generated: np.ndarray, positions: np.ndarray | None = None) -> float:
    """Correlate `(channels, time)` courses channel by channel, and average.

    With `positions` `(channels, 3)`, sensors in one place are averaged first, so that each place counts once.
    """
    correlations = correlate(real, generated)
    if positions is None:
        return float(correlations.mean())
    places = np.unique(positions.round(4), axis=0, return_inverse=True)[1]
    return float((np.bincount(places, correlations) / np.bincount(places)).mean())


def responsive_channels(response: np.ndarray, count: int = RESPONSIVE_CHANNELS) -> np.ndarray:
    """Return the channels of a `(channels, time)` response that vary most, the strongest first."""
    return np.argsort(-response.var(axis=1), kind="stable")[:count]


def condition_correlations(real: np.ndarray, generated: np.ndarray) -> np.ndarray:
    """Correlate each real response (rows) with each generated one (columns).

    A row's correlations run over time and the 20 channels at which its real response is strongest.
    """
    rows = []
    for response in real:
        channels = responsive_channels(response)
        rows.append(correlate(response[channels].ravel(), generated[:, channels].reshape(len(generated), -1)))
    return np.array(rows)


def condition_margins(correlations: np.ndarray) -> np.ndarray:
    """Return how much better each generated response correlates with its own real one than with the others."""
    return correlations.diagonal() - (correlations.sum(axis=0) - correlations.diagonal()) / (len(correlations) - 1)


def condition_specificity(correlations: np.ndarray) -> float:
    """Return the mean of `condition_margins`."""
    return float(condition_margins(correlations).mean())
