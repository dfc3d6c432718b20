"""Draw tokens by inverse CDF, so that correlated noise couples channels and leaves each one's distribution as it is."""

import torch
from torch import Tensor

from meg_transformers.kernels import require, upload
from meg_transformers.randomness import some_seed

_STEPS_AT_ONCE = 32
_TAIL = 1e-7  # keeps float32 quantiles off 0 and 1, where a token of no probability could be drawn


class Noise:
    """Standard normal draws `(batch, channels)`, one set a step.

    Args:
        shape: `(batch, channels)`.
        coupling: The Cholesky factor of the channels' correlation matrix, or `None` for independent draws.
        seed: Gives the noise a generator of its own. With `None` it draws from torch's, as `transformers` does.
        device: Where the draws are needed. They are made on the CPU, so that a seed means the same everywhere.
    """

    def __init__(self, shape: tuple[int, int], coupling: Tensor | None, seed: int | None, device: torch.device) -> None:
        self.shape, self.device = shape, torch.device(device)
        self.mixing = None if coupling is None else coupling.float().T.contiguous()
        self.generator = None if seed is None else torch.Generator().manual_seed(some_seed(seed))
        self.ready: list[Tensor] = []

    def __call__(self) -> Tensor:
        if not self.ready:  # many steps are mixed in one product, which reads the matrix once for all of them
            self.ready = list(self.take(_STEPS_AT_ONCE).unbind())[::-1]
        return self.ready.pop()

    def take(self, steps: int) -> Tensor:
        """Return the next draws at once, `(steps, batch, channels)`."""
        waiting = [self.ready.pop() for _ in range(min(steps, len(self.ready)))]
        draws = torch.empty(steps - len(waiting), *self.shape)
        for step in draws.unbind():  # one by one, so that a seed's draws do not depend on how many are taken
            step.normal_(generator=self.generator)
        normals = upload(draws, self.device)
        normals = normals if self.mixing is None else normals @ self.mixing
        return torch.cat([torch.stack(waiting), normals]) if waiting else normals


def draw_tokens(scores: Tensor, normals: Tensor) -> Tensor:
    """Return the token `(...)` at each normal's quantile of `softmax(scores)` `(..., vocabulary)`."""
    cumulative = scores.softmax(-1).cumsum(-1)
    total = cumulative[..., -1:]
    require(
        total.isfinite().all(),
        "The rollout has diverged: a channel has no token left with a finite score. "
        "Check the logits processors and the guidance scale, or train the model again with a lower rate.",
    )
    quantiles = torch.special.ndtr(normals).clamp(_TAIL, 1 - _TAIL)[..., None]
    return torch.searchsorted(cumulative, quantiles * total)[..., 0].clamp_(max=scores.shape[-1] - 1)


def normal_scores(logits: Tensor, tokens: Tensor, generator: torch.Generator) -> Tensor:
    """Invert `draw_tokens`: give a normal `(...)` that would have drawn each token, at a random place in its bin.

    The result is on the CPU, since MPS has no inverse of the normal CDF.
    """
    probabilities = logits.float().softmax(-1)
    upper, width = (
        values.gather(-1, tokens[..., None])[..., 0].cpu() for values in (probabilities.cumsum(-1), probabilities)
    )
    jitter = torch.rand(tokens.shape, generator=generator)
    return torch.special.ndtri((upper - jitter * width).clamp(1e-5, 1 - 1e-5))
