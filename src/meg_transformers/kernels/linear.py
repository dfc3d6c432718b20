"""A linear layer for rollouts, whose weights no longer change."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from meg_transformers.kernels.hardware import fast_bfloat16, onednn_features
from meg_transformers.kernels.torch_private import has_packed_linear, packed_linear

_WORTH_PACKING = 2e6  # multiplications; below it, oneDNN's cost for each call outweighs its speed


def frozen_linear(layer: nn.Linear, rows: int, gelu: str | None = None) -> Callable[[Tensor], Tensor]:
    """Return a quick function for a layer whose weights no longer change, on inputs `(rows, features)`.

    With `gelu`, `"none"` or `"tanh"`, GELU with that approximation follows. With AVX-512, which the BLAS leaves
    unused on some CPUs, large products go to oneDNN with the weights packed once. Elsewhere they are plain `addmm`.
    """
    weight, bias = layer.weight.detach(), layer.bias.detach()
    supported = weight.dtype == torch.float32 or (weight.dtype == torch.bfloat16 and fast_bfloat16(weight.device))
    available = onednn_features(weight.device).get("avx512_f") and has_packed_linear()
    if supported and available and rows * weight.numel() > _WORTH_PACKING:
        return packed_linear(weight, bias, rows, gelu)
    transposed = weight.T.contiguous()
    if gelu:
        return lambda inputs: nn.functional.gelu(torch.addmm(bias, inputs, transposed), approximate=gelu)
    return lambda inputs: torch.addmm(bias, inputs, transposed)
