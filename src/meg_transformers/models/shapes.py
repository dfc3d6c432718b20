"""Refuse a model's input if it has the wrong shape or range."""

from torch import Tensor

from meg_transformers.errors import InputError
from meg_transformers.kernels import require

_FROM_EXTRACTOR = "Take it from the model's feature extractor."


def check_shape(name: str, tensor: Tensor | None, *axes: int | str, fix: str = _FROM_EXTRACTOR) -> None:
    """Require one size for each of `axes`: the number given, or where it is a name, any size above 0."""
    actual = None if tensor is None else tuple(tensor.shape)
    if actual is not None and len(actual) == len(axes):
        pairs = zip(actual, axes, strict=True)
        if all(size > 0 if isinstance(axis, str) else size == axis for size, axis in pairs):
            return
    raise InputError(f"{name} needs shape ({', '.join(map(str, axes))}), got {actual}. {fix}")


def check_range(name: str, values: Tensor, low: int, high: int) -> Tensor:
    """Return whole numbers in `[low, high)` as int64, or refuse them."""
    if values.is_floating_point():
        raise InputError(f"{name} must be whole numbers, got {values.dtype}. Use the model's feature extractor.")
    smallest, largest = (values := values.long()).aminmax()
    inside = (smallest >= low) & (largest < high)
    require(inside, lambda: f"{name} must lie in {max(0, low)} to {high - 1}, got {smallest} to {largest}.")
    return values.clamp(low, high - 1)  # until a deferred check is read, a wrong index would end the GPU's context
