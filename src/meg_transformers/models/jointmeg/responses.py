"""Regress the components on the lags of the stimulus, and shrink each one's response by its reliability."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from meg_transformers.models.forecasting.averages import reliability
from meg_transformers.models.forecasting.scoring import Stretches, TokenStretch
from meg_transformers.models.jointmeg.stimuli import EVENTS, impulses, lagged

if TYPE_CHECKING:
    from meg_transformers.models.jointmeg.modeling_jointmeg import JointMEGModel

_RIDGE = 0.01  # of an input's mean square
_FADE = 0.15  # of a response's length


def unexplained(model: "JointMEGModel", stretch: TokenStretch, subject: int) -> tuple[torch.Tensor, torch.Tensor, int]:
    """Give a stretch's ongoing activity under a subject's core, its conditions, and its first sample to learn from."""
    z, conditions, subjects, _ = model.check_inputs(
        stretch.input_ids[None], stretch.condition_ids, subject, covariates=stretch.covariates
    )
    # Unless a stretch begins its recording or epoch, a response may be under way at its start.
    first = stretch.context if stretch.context and stretch.context > model.config.ar_order else 0
    return model.core.project(z, subjects) - model.evoked(conditions, subjects), conditions, first


def fit_responses(model: "JointMEGModel", stretches: Stretches, subject: int) -> None:
    """Add to a core's responses what they leave unexplained. A subject's thus start from those of the group."""

    def pieces() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, int]]:
        for stretch in stretches:
            ongoing, conditions, first = unexplained(model, stretch, subject)
            inputs = lagged(impulses(conditions), model.config.response_length)[0, first:]
            yield ongoing[0, first:].cpu().numpy(), inputs.cpu().numpy(), stretch.condition_ids, first

    core, lags = model.core, model.config.response_length
    # A response that stopped at once would be a step, which band-limited data cannot hold.
    fade = np.sin(np.pi / 2 * np.minimum(1, np.arange(lags, 0, -1) / (1 + _FADE * lags))) ** 2
    shared = _shared_responses(pieces())
    shared[:EVENTS] *= fade[::-1, None]
    core.shared_responses[subject] += torch.from_numpy(shared).flatten(0, 1).to(core.basis)
    if model.config.num_conditions > 2:
        vectors = None if model.condition_vectors is None else model.condition_vectors.cpu().numpy()
        own, typical = (fade[:, None] * each for each in _own_responses(pieces(), model.config.num_conditions, vectors))
        core.responses[subject] += torch.from_numpy(own).to(core.basis)
        core.shared_responses[subject, :lags] -= torch.from_numpy(typical).flip(0).to(core.basis)


def _shared_responses(pieces: Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, int]]) -> np.ndarray:
    """Give `(inputs, lags, components)` by ridge regression. Alternate pieces make the halves that judge it."""
    sums: dict[int, np.ndarray] = {}
    for index, (values, inputs, _, _) in enumerate(pieces):
        design = np.column_stack([inputs.reshape(len(inputs), -1), np.ones(len(inputs), np.float32)])
        sums[index % 2] = sums.get(index % 2, np.float64(0)) + design.T @ np.hstack([design, values])
    count, lags = inputs.shape[1:]

    def solve(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centred = moments[:-1] - np.outer(moments[:-1, count * lags], moments[-1]) / moments[-1, count * lags]
        gram, cross = centred[:, : count * lags], centred[:, count * lags + 1 :]
        gram = gram + np.diag(1 + _RIDGE * gram.diagonal())
        return np.linalg.solve(gram, cross).reshape(count, lags, -1), gram

    whole, gram = solve(sums[0] + sums.get(1, 0))
    halves = np.stack([solve(sums.get(half, sums[0]))[0] for half in (0, 1)]) * (len(sums) > 1)
    for index in range(count):
        # Agreement counts in the signal that the weights make, since neighbouring lags of a covariate are alike.
        block = slice(index * lags, (index + 1) * lags)
        whole[index] *= reliability(np.linalg.cholesky(gram[block, block]).T @ halves[:, index])
    return whole


def _own_responses(
    pieces: Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, int]], conditions: int, vectors: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give the response `(n, lags, components)` to each condition or entry of the vectors, and that to their mean.

    It is ridge regression, in which responses may overlap. Each component's penalty is its ratio of noise to signal.
    """
    gram, cross, variance = _event_moments(pieces, conditions)
    lags = cross.shape[1]
    counts = gram.diagonal().reshape(conditions, lags).mean(1)
    if not counts.any():
        return np.zeros((conditions if vectors is None else vectors.shape[1], *cross.shape[1:])), 0 * cross[0]
    if vectors is None:
        codes, strengths, freedom = sparse.eye_array(conditions, dtype=np.float32), counts, 1 - counts / counts.sum()
    else:
        centre = counts @ vectors / counts.sum()
        _, sizes, axes = np.linalg.svd(np.sqrt(counts)[:, None] * (vectors - centre), full_matrices=False)
        # Dividing by the largest size makes the result independent of the vectors' unit.
        axes = axes / max(sizes[0], 1e-30) * np.sqrt(counts.sum())
        codes = ((vectors - centre) @ axes.T).astype(np.float32)
        strengths = counts @ np.square(codes)
        freedom = (strengths > 1e-6 * strengths[0]).astype(float)
    size, shape = len(strengths), (len(strengths), lags, len(variance))
    target = (codes.T @ (cross / np.sqrt(variance)).reshape(conditions, -1)).reshape(shape)
    # Without any response, the mean square of a target would be its strength.
    excess = (np.square(target).mean(1) - (strengths * freedom)[:, None]).sum(0)
    penalty = 1 / (excess / max(np.square(strengths) @ freedom, 1e-30)).clip(1e-8)

    def multiply(flat: np.ndarray) -> np.ndarray:
        each = (codes @ flat.reshape(size, -1)).reshape(conditions * lags, -1)
        return (
            (codes.T @ (gram @ each).reshape(conditions, -1)).reshape(shape) + penalty * flat.reshape(shape)
        ).ravel()

    diagonal, square = strengths[:, None, None] + penalty, (target.size, target.size)
    inverse = LinearOperator(square, lambda flat: (flat.reshape(shape) / diagonal).ravel(), dtype=np.float32)
    solution = cg(LinearOperator(square, multiply, dtype=np.float32), target.ravel(), rtol=1e-3, maxiter=50, M=inverse)[
        0
    ]
    own = solution.reshape(shape) * np.sqrt(variance)
    if vectors is None:
        return own, 0 * own[0]
    own = np.tensordot(axes.T, own, 1)
    return own, np.tensordot(centre, own, 1)


def _event_moments(
    pieces: Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, int]], conditions: int
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Give the Gram matrix of all conditions' lags, their sums of the components, and the components' variance."""
    grams, totals = [], np.float64(0)
    cross: np.ndarray | None = None
    for values, inputs, ids, first in pieces:
        lags = inputs.shape[-1]
        cross = np.zeros((conditions * lags, values.shape[1]), np.float32) if cross is None else cross
        rows, reverse = np.nonzero(inputs[:, 0])
        lag = lags - 1 - reverse
        columns = ids[first + rows - lag].astype(np.int64) * lags + lag
        used, local = np.unique(columns, return_inverse=True)
        design = sparse.csr_array((np.ones(len(rows), np.float32), (local, rows)), (len(used), len(values)))
        cross[used] += design @ values
        gram = (design @ design.T).tocoo()
        grams.append((gram.data, used[gram.row], used[gram.col]))
        totals = totals + np.stack([np.full(values.shape[1], len(values)), values.sum(0), np.square(values).sum(0)])
    assert cross is not None
    entries, *places = map(np.concatenate, zip(*grams, strict=True))
    whole = sparse.csr_array((entries, tuple(places)), (len(cross), len(cross)))
    mean, power = totals[1:] / totals[0]
    cross -= np.outer(whole.diagonal(), mean).astype(np.float32)
    return whole, cross.reshape(conditions, lags, -1), (power - mean**2).clip(1e-30).astype(np.float32)
