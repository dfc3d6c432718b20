"""Vector quantisers that start from the data and keep all their codes in use."""

from typing import NamedTuple

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import initialization as init

from meg_transformers.kernels import argmax

_COMMITMENT_WEIGHT = 0.25  # of the loss that pulls inputs towards their codewords
# A code is redrawn when it averages fewer uses a batch than this, or in small batches than a tenth of an even share.
_FEWEST_USES = 2.0


class Quantized(NamedTuple):
    """What a quantiser returns.

    Attributes:
        vectors: The codewords, in the input's shape. In training, gradients pass straight through to the input.
        codes: Their indices: `(...)`, or `(..., levels)` from a residual quantiser.
        loss: The commitment loss, plus the codebook's loss if it learns by gradient.
    """

    vectors: Tensor
    codes: Tensor
    loss: Tensor


class VectorQuantizer(nn.Module):
    """Replace each vector by its nearest codeword.

    The first training batch sets the codebook by k-means, and codes that fall out of use are redrawn from the
    current batch. Under `torch.distributed` all processes keep the same codebook. A `PreTrainedModel` that holds
    one calls `reset_parameters` from its `_init_weights`.

    Args:
        codebook_size: The number of codewords.
        dim: Their length.
        cosine: Compare by angle and keep codewords at unit length, instead of comparing by distance.
        learn_by_gradient: Make the codebook a parameter, instead of a moving average of the vectors it was given.
        decay: How much of the moving averages survives a step.
        kmeans_iterations: The iterations run on the first batch.
    """

    codebook: Tensor
    usage: Tensor
    sums: Tensor
    started: Tensor

    def __init__(
        self,
        codebook_size: int,
        dim: int,
        *,
        cosine: bool = False,
        learn_by_gradient: bool = False,
        decay: float = 0.99,
        kmeans_iterations: int = 50,
    ) -> None:
        super().__init__()
        self.cosine = cosine
        self.learn_by_gradient = learn_by_gradient
        self.decay = decay
        self.kmeans_iterations = kmeans_iterations
        self.codebook = (nn.Parameter if learn_by_gradient else nn.Buffer)(torch.empty(codebook_size, dim))
        self.usage = nn.Buffer(torch.empty(codebook_size))
        self.sums = nn.Buffer(torch.empty(codebook_size, dim))
        self.started = nn.Buffer(torch.empty(1))
        self.reset_parameters()
        self.register_load_state_dict_post_hook(VectorQuantizer._forget_start)

    def reset_parameters(self) -> None:
        """Draw a random codebook, which the first training batch replaces. Loaded tensors are left alone."""
        init.copy_(self.codebook, F.normalize(torch.randn_like(self.codebook), dim=-1))
        for statistic in (self.usage, self.sums, self.started):
            init.zeros_(statistic)
        self._forget_start()

    def _forget_start(self, *_: object) -> None:
        self._seen_started = False

    def forward(self, vectors: Tensor) -> Quantized:
        """Quantise `(..., dim)` vectors, and in training mode learn from them."""
        with torch.autocast(vectors.device.type, enabled=False):
            vectors = vectors.to(self.codebook.dtype)
            rows = vectors.detach().flatten(0, -2)
            if self.training and not self._seen_started:  # reading `started` waits for an accelerator
                if not self.started:
                    self._start(rows)
                self._seen_started = True
            codes = _nearest(rows, self.codebook.detach(), self.cosine)
            codewords = F.embedding(codes, self.codebook).view_as(vectors)
            loss = _COMMITMENT_WEIGHT * F.mse_loss(vectors, codewords.detach())
            if self.learn_by_gradient:
                loss = loss + F.mse_loss(codewords, vectors.detach())
            # A codebook that has been frozen, as under adapters, is not redrawn either.
            if self.training and (self.codebook.requires_grad or not self.learn_by_gradient):
                self._update(rows, codes)
            if self.training:
                codewords = vectors + (codewords - vectors).detach()
        return Quantized(codewords, codes.view(vectors.shape[:-1]), loss)

    @torch.no_grad()
    def _start(self, rows: Tensor) -> None:
        centres = self._draw(rows)
        for _ in range(self.kmeans_iterations):
            counts, sums = self._tally(rows, _nearest(rows, centres, cosine=False))
            centres = torch.where(counts[:, None] > 0, sums / counts[:, None].clamp(min=1), centres)
        self.usage.copy_(self._tally(rows, _nearest(rows, centres, cosine=False))[0])
        self.codebook.copy_(F.normalize(centres, dim=-1) if self.cosine else centres)
        self.sums.copy_(self.codebook if self.cosine else centres * self.usage[:, None])
        self.started.fill_(1)

    @torch.no_grad()
    def _update(self, rows: Tensor, codes: Tensor) -> None:
        counts, sums = self._tally(rows, codes)
        self.usage.lerp_(counts, 1 - self.decay)
        self.sums.lerp_(sums, 1 - self.decay)

        threshold = (0.1 * counts.mean()).clamp(max=_FEWEST_USES)
        dead = (self.usage < threshold)[:, None]
        fresh = self._draw(rows)
        if self.cosine:
            fresh = F.normalize(fresh.clamp(-1, 1), dim=-1)
        # The averages restart too, or the next step would bring the old codeword back.
        self.usage.clamp_(min=threshold)
        self.sums.copy_(torch.where(dead, fresh * threshold, self.sums))

        if self.learn_by_gradient:
            self.codebook.copy_(torch.where(dead, fresh, self.codebook))
        elif self.cosine:
            self.codebook.copy_(F.normalize(self.sums, dim=-1))
        else:
            self.codebook.copy_(self.sums / self.usage[:, None].clamp(min=1e-12))

    def _draw(self, rows: Tensor) -> Tensor:
        """Return one random row for each code, distinct as far as there are enough."""
        order = torch.randperm(len(rows), device=rows.device)
        drawn = rows[order[torch.arange(len(self.codebook), device=rows.device) % len(rows)]]
        if dist.is_available() and dist.is_initialized():
            dist.broadcast(drawn, src=0)
        return drawn

    def _tally(self, rows: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
        """Count and sum the rows of each code, over all processes."""
        totals = rows.new_zeros(len(self.codebook), rows.shape[1] + 1)
        totals.index_add_(0, codes, F.pad(rows, (1, 0), value=1.0))
        if dist.is_available() and dist.is_initialized():
            dist.all_reduce(totals)
        return totals[:, 0], totals[:, 1:]


def _nearest(rows: Tensor, codebook: Tensor, cosine: bool) -> Tensor:
    if cosine:
        return argmax(F.normalize(rows, dim=-1) @ F.normalize(codebook, dim=-1).T)
    return argmax(torch.addmm(-codebook.square().sum(-1) / 2, rows, codebook.T))


class ResidualVectorQuantizer(nn.Module):
    """A chain of quantisers, each of which codes what those before it left over.

    Args:
        dim: The length of the input vectors.
        num_levels: The number of quantisers.
        codebook_size: The codewords of each.
        codebook_dim: The length of a codeword. Each level projects to it and back.
        cosine: See `VectorQuantizer`.
    """

    def __init__(self, dim: int, num_levels: int, codebook_size: int, codebook_dim: int, *, cosine: bool) -> None:
        super().__init__()
        self.project_in = nn.ModuleList(nn.Linear(dim, codebook_dim) for _ in range(num_levels))
        self.project_out = nn.ModuleList(nn.Linear(codebook_dim, dim) for _ in range(num_levels))
        self.levels = nn.ModuleList(
            VectorQuantizer(codebook_size, codebook_dim, cosine=cosine) for _ in range(num_levels)
        )

    def forward(self, vectors: Tensor) -> Quantized:
        """Quantise `(..., dim)` vectors. The loss is the mean over levels."""
        total, codes, losses = torch.zeros_like(vectors), [], []
        for project_in, level, project_out in zip(self.project_in, self.levels, self.project_out, strict=True):
            quantized = level(project_in(vectors))
            part = project_out(quantized.vectors)
            vectors, total = vectors - part.detach(), total + part
            codes.append(quantized.codes)
            losses.append(quantized.loss)
        return Quantized(total, torch.stack(codes, dim=-1), torch.stack(losses).mean())

    def codebooks(self) -> Tensor:
        """Return all codewords, `(levels, codebook_size, codebook_dim)`."""
        return torch.stack([level.state_dict()["codebook"] for level in self.levels])

    def decode(self, codes: Tensor) -> Tensor:
        """Turn `(..., levels)` codes into `(..., dim)` vectors."""
        levels = zip(self.project_out, self.codebooks(), codes.unbind(-1), strict=True)
        return torch.stack([project(codebook[code]) for project, codebook, code in levels]).sum(0)
