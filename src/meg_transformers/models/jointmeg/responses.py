"""Regress the components on the lags of the stimulus, and keep what two halves of the data agree on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import LinearOperator, cg

from meg_transformers.models.forecasting.averages import FEWEST_TRIALS
from meg_transformers.models.forecasting.scoring import Stretches, TokenStretch
from meg_transformers.models.jointmeg.modeling_jointmeg import JointMEGModel
from meg_transformers.models.jointmeg.stimuli import EVENTS, impulses, lagged

_RIDGE = 0.01  # of an input's mean square
_RISE = 5  # samples
_FADE = 0.15  # of a response's length
# Of the ratio of noise to signal. That is a mean over all lags, so in full it would flatten a response's brief peak.
_SHRINKAGE = 0.5
_NEIGHBOURS = 0.02  # of all components


class _Piece(NamedTuple):
    """Standardised components `(time, n)`, lagged impulses, the ids from `first` samples earlier on, and its half."""

    values: np.ndarray
    inputs: np.ndarray
    ids: np.ndarray
    first: int
    half: int


def residuals(model: JointMEGModel, stretch: TokenStretch, subject: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Return a stretch's ongoing activity `(1, time, components)` under a subject's core, and its conditions."""
    z, conditions, subjects, _ = model.check_inputs(
        stretch.input_ids[None], stretch.condition_ids, subject, covariates=stretch.covariates
    )
    return model.space.project(z, subjects) - model.evoked(conditions, subjects), conditions


def fit_responses(model: JointMEGModel, stretches: Stretches, subject: int) -> None:
    """Add to a core's responses what they leave unexplained. A subject's thus start from those of the group."""
    core, lags, spread = model.core, model.config.response_length, model.spread.cpu().numpy()
    # At random, since the conditions may come in a cycle.
    halves = np.random.default_rng(0).permutation(len(stretches)) % 2

    def pieces() -> Iterator[_Piece]:
        for stretch, half in zip(stretches, halves, strict=True):
            ongoing, conditions = residuals(model, stretch, subject)
            # Unless a stretch begins its recording or epoch, a response may be under way at its start.
            first = stretch.context if stretch.context and stretch.context > model.config.ar_order else 0
            inputs = lagged(impulses(conditions), lags)[0, first:].cpu().numpy()
            yield _Piece(ongoing[0, first:].cpu().numpy() / spread, inputs, stretch.condition_ids, first, half)

    if len(stretches) < 2 or not (model.config.num_conditions > 1 or model.config.num_covariates):
        return
    # A response that began or ended at once would be a step, which band-limited data cannot hold.
    ramps = np.minimum(np.arange(1, lags + 1) / _RISE, np.arange(lags, 0, -1) / (1 + _FADE * lags))
    fade = np.sin(np.pi / 2 * ramps.clip(max=1))[:, None] ** 2
    shared = _shared_responses(pieces())
    shared[:EVENTS] *= fade[::-1]
    core.shared_responses[subject] += torch.from_numpy(shared * spread).flatten(0, 1).to(model.spread)
    if model.config.num_conditions > 2:
        vectors = None if model.condition_vectors is None else model.condition_vectors.cpu().numpy()
        responses = _own_responses(pieces(), model.config.num_conditions, vectors)
        by_condition, typical = (torch.from_numpy(fade * spread * each).to(model.spread) for each in responses)
        core.responses[subject] += by_condition
        core.shared_responses[subject, :lags] -= typical.flip(0)


def _agreement(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the power `(n,)` that two estimates `(..., n)` share, along each of the patterns `(n, n)` that it lies in.

    Noise makes as many negative eigenvalues as positive ones, so only a pattern beyond the most negative is real.
    What is too weak for that is left to each component, averaged with those of like size.
    """
    shared = first.reshape(-1, first.shape[-1]).T.astype(np.float64) @ second.reshape(-1, first.shape[-1])
    powers, patterns = np.linalg.eigh(shared := (shared + shared.T) / 2)
    real = powers > -1.2 * min(powers[0], 0)
    strong = patterns[:, real] * powers[real] @ patterns[:, real].T
    weak = gaussian_filter1d((shared - strong).diagonal(), _NEIGHBOURS * len(shared), mode="nearest")
    powers, patterns = np.linalg.eigh(strong + np.diag(weak.clip(0)))
    return powers.clip(0), patterns


def _shared_responses(pieces: Iterator[_Piece]) -> np.ndarray:
    """Return `(inputs, lags, components)` by ridge regression, with each pattern shrunk by its reliability."""
    sums: dict[int, np.ndarray] = {}
    for piece in pieces:
        design = np.column_stack([piece.inputs.reshape(len(piece.inputs), -1), np.ones(len(piece.inputs), np.float32)])
        sums[piece.half] = sums.get(piece.half, np.float64(0)) + design.T @ np.hstack([design, piece.values])
    count, lags = piece.inputs.shape[1:]

    def solve(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centred = moments[:-1] - np.outer(moments[:-1, count * lags], moments[-1]) / moments[-1, count * lags]
        gram, cross = centred[:, : count * lags], centred[:, count * lags + 1 :]
        gram = gram + np.diag(0.1 + _RIDGE * gram.diagonal())
        return np.linalg.solve(gram, cross).reshape(count, lags, -1), gram

    (whole, gram), halves = solve(sums[0] + sums[1]), np.stack([solve(sums[half])[0] for half in (0, 1)])
    onsets = (sums[0] + sums[1])[-1, : count * lags].reshape(count, lags).max(1)
    for index in range(count):
        # Agreement counts in the signal that the weights make, since neighbouring lags of a covariate are alike.
        block = slice(index * lags, (index + 1) * lags)
        signals = np.linalg.cholesky(gram[block, block]).T @ halves[:, index]
        powers, patterns = _agreement(*signals)
        reliability = powers / np.square(signals.mean(0) @ patterns).sum(0).clip(1e-30)
        whole[index] = whole[index] @ patterns * reliability.clip(0, 1) @ patterns.T
    whole[:EVENTS][onsets[:EVENTS] < FEWEST_TRIALS] = 0
    return whole


def _own_responses(
    pieces: Iterator[_Piece], conditions: int, vectors: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the response `(n, lags, components)` to each condition or entry of the vectors, and that to their mean.

    It is ridge regression, in which responses may overlap. Each pattern's penalty follows its ratio of noise to signal.
    """
    gram, cross, halves, length = _event_moments(pieces, conditions)
    sums = gram.diagonal()
    counts, (lags, components) = halves.sum(0), cross.shape[2:]
    trials = sums.reshape(conditions, lags).max(1)
    frequent = trials >= FEWEST_TRIALS
    codes: np.ndarray | sparse.dia_array = sparse.diags_array(frequent.astype(np.float32))
    strengths = halves * frequent
    if vectors is not None:
        centre, axes, used = _shared_axes(vectors, counts, trials)
        codes = (used[:, None] * (vectors - centre) @ axes.T).astype(np.float32)
        strengths = halves @ np.square(codes)
    size = strengths.shape[1]
    first, second = ((codes.T @ each.reshape(conditions, -1)).reshape(size, lags, components) for each in cross)
    powers, patterns = _agreement(first, second)
    signal = (powers / max(lags * strengths[0] @ strengths[1], 1e-30)).clip(1e-8)
    penalty = (_SHRINKAGE / signal).astype(np.float32)
    target = (first + second) @ patterns.astype(np.float32)

    def multiply(flat: np.ndarray) -> np.ndarray:
        each = (codes @ flat.reshape(size, -1)).reshape(conditions * lags, -1)
        each = gram @ each - np.outer(sums, sums @ each / length)  # the regression has an intercept
        return (codes.T @ each.reshape(conditions, -1)).ravel() + (penalty * flat.reshape(target.shape)).ravel()

    diagonal, square = strengths.sum(0)[:, None, None] + penalty, (target.size, target.size)
    guess = LinearOperator(square, lambda flat: (flat.reshape(target.shape) / diagonal).ravel(), dtype=np.float32)
    system = LinearOperator(square, multiply, dtype=np.float32)
    responses = cg(system, target.ravel(), rtol=1e-3, maxiter=50, M=guess)[0].reshape(target.shape) @ patterns.T
    if vectors is None:
        return responses, 0 * responses[0]
    return (responses := np.tensordot(axes.T, responses, 1)), np.tensordot(centre, responses, 1)


def _shared_axes(
    vectors: np.ndarray, counts: np.ndarray, trials: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the vectors' centre, their scaled principal axes, and which conditions the regression may use.

    It could single a trial out by too many axes, or by a vector that is unlike all others. Such axes are zero, and
    such conditions are left out. `counts` weighs the conditions, and `trials` counts their trials.
    """
    used = trials > 0
    while True:
        weights, total = counts * used, max(trials @ used, 1)
        centre = weights @ vectors / max(weights.sum(), 1)
        loadings, sizes, axes = np.linalg.svd(np.sqrt(weights)[:, None] * (vectors - centre), full_matrices=False)
        rank = min(int((sizes > 1e-6 * sizes[0]).sum()), int(total) // FEWEST_TRIALS)
        leverages = np.square(loadings[:, :rank]).sum(1) / np.maximum(trials, 1)
        if not (outliers := used & (leverages > max(1 / FEWEST_TRIALS, 4 * rank / total))).any():
            axes[rank:] = 0
            return centre, axes * np.sqrt(weights.sum()) / max(sizes[0], 1e-20), used  # whatever the vectors' unit
        used &= ~outliers


def _event_moments(pieces: Iterator[_Piece], conditions: int) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, int]:
    """Return the lags' Gram matrix; by half, their sums of the centred components, and the trials; and the length."""
    grams, cross, total, length = [], np.zeros(0, np.float32), np.float64(0), 0
    for values, inputs, ids, first, half in pieces:
        lags = inputs.shape[-1]
        if not cross.size:
            cross, counts = (
                np.zeros((2, conditions * lags, values.shape[1]), np.float32),
                np.zeros((2, conditions * lags)),
            )
        rows, reverse = np.nonzero(inputs[:, 0])
        lag = lags - 1 - reverse
        which = ids[first + rows - lag].astype(np.int64)
        used, local = np.unique(which * lags + lag, return_inverse=True)
        design = sparse.csr_array((np.ones(len(rows), np.float32), (local, rows)), (len(used), len(values)))
        cross[half, used] += design @ values
        counts[half, used] += np.bincount(local)
        total, length = total + values.sum(0), length + len(values)
        gram = (design @ design.T).tocoo()
        grams.append((gram.data, used[gram.row], used[gram.col]))
    entries, *places = map(np.concatenate, zip(*grams, strict=True))
    whole = sparse.csr_array((entries, tuple(places)), (conditions * lags, conditions * lags))
    cross -= counts[..., None].astype(np.float32) * np.float32(total / length)
    return whole, cross.reshape(2, conditions, lags, -1), counts.reshape(2, conditions, lags).mean(2), length
