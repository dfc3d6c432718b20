"""What the machine at hand does quickly."""

import ctypes
import platform
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

_WORTH_PACKING = 2e6  # multiplications; below it, oneDNN's cost for each call outweighs its speed


def fast_bfloat16(device: torch.device | str) -> bool:
    """Say whether the device multiplies bfloat16 in hardware. Elsewhere it is emulated, and slower than float32."""
    if torch.device(device).type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities = _onednn_features(device)
    return bool(capabilities.get("avx512_bf16") or capabilities.get("amx_bf16"))


def frozen_linear(layer: nn.Linear, rows: int, gelu: str | None = None) -> Callable[[Tensor], Tensor]:
    """Give a quick function for a layer whose weights no longer change, on inputs `(rows, features)`.

    With `gelu`, `"none"` or `"tanh"`, GELU with that approximation follows. With AVX-512, which the BLAS leaves
    unused on some CPUs, large products go to oneDNN with the weights packed once. Elsewhere they are plain `addmm`.
    """
    weight, bias = layer.weight.detach(), layer.bias.detach()
    supported = weight.dtype == torch.float32 or (weight.dtype == torch.bfloat16 and fast_bfloat16(weight.device))
    available = _onednn_features(weight.device).get("avx512_f") and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    if supported and available and rows * weight.numel() > _WORTH_PACKING:
        packed = torch.ops.mkldnn._reorder_linear_weight(weight, rows)
        linear, after = torch.ops.mkldnn._linear_pointwise.default, "gelu" if gelu else "none"
        return lambda inputs: linear(inputs, packed, bias, after, [], gelu or "")
    transposed = weight.T.contiguous()
    if gelu:
        return lambda inputs: nn.functional.gelu(torch.addmm(bias, inputs, transposed), approximate=gelu)
    return lambda inputs: torch.addmm(bias, inputs, transposed)


def _onednn_features(device: torch.device | str) -> Mapping[str, Any]:
    usable = torch.device(device).type == "cpu" and torch.backends.mkldnn.is_available()
    return torch.cpu.get_capabilities() if usable and torch.backends.mkldnn.enabled else {}


def default_device() -> torch.device:
    """Give the accelerator if there is one, and else the CPU."""
    return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")


def reuse_freed_memory() -> None:
    """Have glibc keep up to 256 MB of freed memory for reuse.

    By default it returns each step's activations to the system, and faulting them back in takes a third of the step.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        trim_threshold, mmap_threshold = -1, -3
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 256 << 20)
