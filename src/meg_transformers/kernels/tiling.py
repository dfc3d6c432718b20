"""Run a function over slices of a large input, keeping no activations for the backward pass."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from meg_transformers.kernels.torch_private import any_hooked


def in_tiles(
    function: Callable[..., Tensor], owner: nn.Module, *inputs: Tensor, dim: int, size: int, recompute: bool
) -> Tensor:
    """Apply `function` to slices of `inputs`, along an axis that it treats independently and keeps.

    Args:
        function: Takes one slice of each input.
        owner: The module that holds all the parameters that `function` uses.
        inputs: Tensors of one length along `dim`.
        dim: The axis to slice.
        size: The length of a slice.
        recompute: Compute again in the backward pass even if one slice covers the input.
    """
    if inputs[0].shape[dim] <= size and not (recompute and inputs[0].numel()):
        return function(*inputs)
    if torch.is_grad_enabled() and any_hooked(part for part in owner.modules() if part is not owner):
        # A hook may use tensors that `owner` does not hold, which only the library's version gives gradients.
        tiles = [checkpoint(function, *parts, use_reentrant=False) for _, parts in _slices(inputs, dim, size)]
        return torch.cat(tiles, dim)
    parameters = [parameter for parameter in owner.parameters() if parameter.requires_grad]
    return _Tiled.apply(function, dim, size, len(inputs), *inputs, *parameters)


def _slices(tensors: Sequence[Tensor], dim: int, size: int) -> Iterator[tuple[int, list[Tensor]]]:
    length = tensors[0].shape[dim]
    for start in range(0, length, size):
        yield start, [tensor.narrow(dim, start, min(size, length - start)) for tensor in tensors]


def _random_states(device: torch.device) -> dict[torch.device, Tensor]:
    """Return the host's and the device's. The library's helper for this needs calls that MPS lacks."""
    device_states = {} if device.type == "cpu" else {device: torch.get_device_module(device).get_rng_state(device)}
    return device_states | {torch.device("cpu"): torch.get_rng_state()}


def _set_random_states(states: dict[torch.device, Tensor]) -> None:
    for device, state in states.items():
        if device.type == "cpu":
            torch.set_rng_state(state)
        else:
            torch.get_device_module(device).set_rng_state(state, device)


@contextmanager
def _replaying(states: dict[torch.device, Tensor]) -> Iterator[None]:
    present = _random_states(next(iter(states)))
    _set_random_states(states)
    try:
        yield
    finally:
        _set_random_states(present)


class _Tiled(torch.autograd.Function):
    """Like `torch.utils.checkpoint` on each slice, but writing into one result and one gradient.

    The library's version leaves each slice's result and graph among the temporaries of the next, and that
    fragmentation doubles the memory of a step on the CPU.
    """

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], dim: int, size: int, count: int, *tensors: Tensor) -> Tensor:
        inputs, device = tensors[:count], tensors[0].device.type
        ctx.save_for_backward(*inputs)
        ctx.call = function, dim, size, tensors[count:]
        ctx.autocast = {"dtype": torch.get_autocast_dtype(device), "enabled": torch.is_autocast_enabled(device)}
        ctx.random = _random_states(inputs[0].device)

        result = None
        for start, parts in _slices(inputs, dim, size):
            part = function(*parts)
            if result is None:
                result = part.new_empty(*part.shape[:dim], inputs[0].shape[dim], *part.shape[dim + 1 :])
            result.narrow(dim, start, part.shape[dim]).copy_(part)
        assert result is not None
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        function, dim, size, parameters = ctx.call
        inputs, device = ctx.saved_tensors, gradient.device.type
        wanted = [index for index in range(len(inputs)) if ctx.needs_input_grad[4 + index]]
        input_gradients = {index: torch.empty_like(inputs[index]) for index in wanted}
        sums: list[Tensor | None] = [None] * len(parameters)

        # The slices run in the same order from the same state, so dropout repeats itself.
        with _replaying(ctx.random):
            for start, (upstream, *parts) in _slices([gradient, *inputs], dim, size):
                parts = [part.detach().requires_grad_(index in wanted) for index, part in enumerate(parts)]
                with torch.enable_grad(), torch.autocast(device, cache_enabled=False, **ctx.autocast):
                    output = function(*parts)
                sources = [*(parts[index] for index in wanted), *parameters]
                found = torch.autograd.grad(output, sources, upstream, allow_unused=True)
                for index, part in zip(wanted, found, strict=False):
                    input_gradients[index].narrow(dim, start, part.shape[dim]).copy_(part)
                for index, (total, part) in enumerate(zip(sums, found[len(wanted) :], strict=True)):
                    sums[index] = part if total is None else total.add_(part)
        return None, None, None, None, *map(input_gradients.get, range(len(inputs))), *sums
