"""Refuse a model's input if it has the wrong shape."""

from torch import Tensor

from meg_transformers.errors import InputError

_FROM_EXTRACTOR = "Take it from the model's feature extractor."


def check_shape(name: str, tensor: Tensor | None, *axes: int | str, fix: str = _FROM_EXTRACTOR) -> None:
    """Require one size for each of `axes`: the number given, or where it is a name, any size above 0."""
    found = None if tensor is None else tuple(tensor.shape)
    if found is not None and len(found) == len(axes):
        pairs = zip(found, axes, strict=True)
        if all(size > 0 if isinstance(axis, str) else size == axis for size, axis in pairs):
            return
    raise InputError(f"{name} needs shape ({', '.join(map(str, axes))}), got {found}. {fix}")
