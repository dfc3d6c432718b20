"""Keep MNE's annotations working on NumPy 2.1, whose `repeat` corrupts strings of more than 15 bytes.

MNE repeats the label of every lone annotation: when it makes, reads or crops one.
"""

from collections.abc import Callable

import numpy as np
import wrapt


def _without_repeat(stock: Callable[..., np.ndarray], _: None, args: tuple[object, int], kwargs: object) -> np.ndarray:
    description, count = args
    if len(labels := np.atleast_1d(np.asarray(description)).tolist()) != 1:
        return stock(description, count)
    checked = stock(2 * labels, 2)
    return np.array(count * checked.tolist()[:1], checked.dtype)


def mend_annotations() -> None:
    """Wrap the function of MNE that meets the fault, on the releases of NumPy that have it."""
    if np.lib.NumpyVersion(np.__version__) < "2.2.0":
        import mne.annotations

        if hasattr(mne.annotations, "_check_description"):
            wrapt.wrap_function_wrapper(mne.annotations, "_check_description", _without_repeat)
