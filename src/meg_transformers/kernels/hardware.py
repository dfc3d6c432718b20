"""What the machine at hand does quickly."""

import ctypes
import platform
from collections.abc import Mapping
from typing import Any

import psutil
import torch


def fast_bfloat16(device: torch.device | str) -> bool:
    """Say whether the device multiplies bfloat16 in hardware. Elsewhere it is emulated, and slower than float32."""
    if torch.device(device).type == "cuda":
        with torch.cuda.device(device):
            return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities = onednn_features(device)
    return bool(capabilities.get("avx512_bf16") or capabilities.get("amx_bf16"))


def onednn_features(device: torch.device | str) -> Mapping[str, Any]:
    """Return the CPU's instruction sets, or none where oneDNN does not run."""
    usable = torch.device(device).type == "cpu" and torch.backends.mkldnn.is_available()
    return torch.cpu.get_capabilities() if usable and torch.backends.mkldnn.enabled else {}


def device_memory(device: torch.device) -> int:
    """Return a device's memory in bytes. A Mac's GPU shares the host's."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return psutil.virtual_memory().total


def reuse_freed_memory() -> None:
    """Have glibc keep up to 256 MB of freed memory for reuse.

    By default it returns each step's activations to the system, and faulting them back in takes a third of the step.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        trim_threshold, mmap_threshold = -1, -3
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 256 << 20)
