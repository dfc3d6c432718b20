"""`torch.compile` for a step whose sizes are fixed within a rollout, and vary between rollouts."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import ParamSpec, TypeVar

import torch

from meg_transformers.kernels.torch_private import recompile_limit

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_SHAPES = 256  # each size of model and of batch is compiled once; by default the ninth would fail


def compile_by_shape(
    step: Callable[Arguments, Result], mode: str | None = None, options: dict[str, str | int | bool] | None = None
) -> Callable[Arguments, Result]:
    """Compile a function as one graph for each set of shapes. `mode` and `options` are those of `torch.compile`."""
    build: Callable[..., Callable[Arguments, Result]]
    build = partial(torch.compile, step, fullgraph=True, dynamic=False, mode=mode, options=options)
    if "recompile_limit" in inspect.signature(torch.compile).parameters:
        return build(recompile_limit=_SHAPES)
    compiled = build()

    def with_limit(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with recompile_limit(_SHAPES):
            return compiled(*args, **kwargs)

    return with_limit
