"""Mu-law tokens: fine bins near zero and coarse ones far from it."""

import numpy as np
import torch


def mulaw_encode(values: np.ndarray, vocab_size: int = 256) -> np.ndarray:
    """Turn values in `[-1, 1]` into tokens `0` to `vocab_size - 1`. Values beyond that range are clipped."""
    mu = vocab_size - 1
    values = np.clip(np.asarray(values, np.float64), -1, 1)
    compressed = np.sign(values) * np.log1p(mu * np.abs(values)) / np.log1p(mu)
    return np.floor(mu * (compressed + 1) / 2 + 0.5).astype(np.min_scalar_type(mu))


def mulaw_decode(tokens: np.ndarray, vocab_size: int = 256) -> np.ndarray:
    """Return the value in `[-1, 1]` at the middle of each token's bin. Token `k + 0.5` gives a bin's upper edge."""
    mu = vocab_size - 1
    compressed = 2 * np.asarray(tokens, np.float64) / mu - 1
    return np.sign(compressed) * np.expm1(np.abs(compressed) * np.log1p(mu)) / mu


def smooth_token_table(vocab_size: int, width: int) -> torch.Tensor:
    """Return first weights `(vocabulary, width)` that know the tokens' order: random sinusoids of their amplitudes."""
    amplitudes = torch.tensor(mulaw_decode(np.arange(vocab_size), vocab_size), dtype=torch.float32)
    return 2**0.5 * torch.sin(amplitudes[:, None] * 2 * torch.randn(width) + 2 * torch.pi * torch.rand(width))
