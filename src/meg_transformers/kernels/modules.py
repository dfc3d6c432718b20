"""Tell whether a fast path may stand in for the modules that it bypasses."""

from collections.abc import Iterable

from torch import nn
from torch.nn.modules import module as torch_modules


def layout(root: nn.Module) -> list[tuple[str, type]]:
    """List the names and classes of a module's parts, which change when one is wrapped, replaced or removed."""
    return [(name, type(part)) for name, part in root.named_modules()] + [
        (name, nn.Parameter) for name, _ in root.named_parameters()
    ]


def any_hooked(modules: Iterable[nn.Module]) -> bool:
    """Say whether calling one of the modules runs anything but its class's `forward`."""
    if torch_modules._global_forward_hooks or torch_modules._global_forward_pre_hooks:
        return True
    return any(part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part) for part in modules)
