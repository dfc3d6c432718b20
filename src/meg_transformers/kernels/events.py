"""Add up the responses to events, each from its onset on."""

import torch
from torch import Tensor, nn


def by_event(ids: Tensor, onsets: Tensor, subjects: Tensor, responses: Tensor, vectors: Tensor | None) -> Tensor:
    """Visit only the events. Finding them would make an accelerator's host wait."""
    lags = responses.shape[2]
    total = responses.new_zeros(len(ids), ids.shape[1] + lags - 1, responses.shape[3])
    rows, steps = onsets.nonzero(as_tuple=True)
    for subject in subjects[rows].unique().tolist():
        row, step = (each[subjects[rows] == subject] for each in (rows, steps))
        table, which = responses[subject], ids[row, step]
        added = table[which] if vectors is None else torch.tensordot(vectors[which], table, 1)
        places = (row * total.shape[1] + step)[:, None] + torch.arange(lags)
        total.flatten(0, 1).index_add_(0, places.flatten(), added.flatten(0, 1))
    return total


def by_convolution(ids: Tensor, onsets: Tensor, subjects: Tensor, responses: Tensor, vectors: Tensor | None) -> Tensor:
    """Visit every sample, in one call."""
    described = (
        ids[..., None] == torch.arange(responses.shape[1], device=ids.device) if vectors is None else vectors[ids]
    )
    tables = (responses if len(responses) == 1 else responses[subjects]).flatten(0, 1).mT
    impulses = (onsets[..., None] * described).mT.reshape(-1, len(tables), ids.shape[1])
    total = nn.functional.conv_transpose1d(impulses, tables, groups=len(tables) // responses.shape[1])
    return total.reshape(len(ids), responses.shape[3], -1).mT


def by_nonzeros(values: Tensor, matrix: Tensor) -> Tensor:
    """Multiply `(..., n)` by `(n, m)` as weighted sums of the matrix's rows."""
    flat = values.flatten(0, -2)
    rows, columns = flat.nonzero(as_tuple=True)
    offsets = torch.searchsorted(rows.contiguous(), torch.arange(len(flat)))
    sums = nn.functional.embedding_bag(columns, matrix, offsets, mode="sum", per_sample_weights=flat[rows, columns])
    return sums.view(*values.shape[:-1], -1)
