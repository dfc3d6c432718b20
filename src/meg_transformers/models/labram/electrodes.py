"""Which row of LaBraM's position table an electrode gets."""

import functools
import re

import mne
import numpy as np

from meg_transformers.errors import InputError, listing
from meg_transformers.recordings.sensors import Sensors, directions, with_standard_positions

_PLACES = ("9", "7", "5", "3", "1", "Z", "2", "4", "6", "8", "10")
# The rows of the 10-10 system from front to back, each with the name of its two outermost places on either side.
_ROWS = (("AF", "AF"), ("F", "F"), ("FC", "FT"), ("C", "T"), ("CP", "TP"), ("P", "P"), ("PO", "PO"))
_ON_THE_SCALP = (
    *("FP1", "FPZ", "FP2"),
    *((outer if place in ("7", "8", "9", "10") else inner) + place for inner, outer in _ROWS for place in _PLACES),
    *("O1", "OZ", "O2", "O9", "CB1", "CB2", "IZ", "O10"),
)
# An electrode's id is its place here, counted from 1. Row 0 of the table belongs to the class token.
ELECTRODES = (
    *_ON_THE_SCALP,
    *("T3", "T5", "T4", "T6", "M1", "M2", "A1", "A2"),
    *(f"{row}{place}" for row in ("CFC", "CCP") for place in range(1, 9)),
    *("T1", "T2", "FTT9H", "TTP7H", "TPP9H", "FTT10H", "TPP8H", "TPP10H"),
    *("FP1-F7", "F7-T7", "T7-P7", "P7-O1", "FP2-F8", "F8-T8", "T8-P8", "P8-O2"),
)
_PAIRS_WITHOUT_A_ROW = {"FP1-F3", "F3-C3", "C3-P3", "P3-O1", "FP2-F4", "F4-C4", "C4-P4", "P4-O2"}


def electrode_ids(sensors: Sensors) -> np.ndarray:
    """Return each electrode's id, `(electrodes,)`: by its name, or else by the nearest place in the 10-10 system."""
    # Not `canonical_name`: T3 to T6 have rows of their own here.
    names = [re.sub(r"^EEG[ _]+|-(REF|LE)$", "", name.strip().upper().rstrip(".")) for name in sensors.names]
    if pairs := [name for name in names if name in _PAIRS_WITHOUT_A_ROW]:
        raise InputError(f"LaBraM has no embedding for the bipolar pairs {listing(pairs)}. Drop these channels.")
    ids = np.array([ELECTRODES.index(name) + 1 if name in ELECTRODES else 0 for name in names])
    if (lost := (ids == 0) & ~sensors.located).any():
        raise InputError(
            f"The electrodes {listing(np.array(sensors.names)[lost])} have neither a name that LaBraM knows nor a "
            "position. Rename them, give them positions with raw.set_montage, or drop them."
        )
    if not ids.all():
        places = np.flatnonzero(_template().located)
        nearest = places[(directions(sensors) @ directions(_template())[places].T).argmax(axis=1)]
        ids = np.where(ids > 0, ids, nearest + 1)
    return ids


@functools.cache
def _template() -> Sensors:
    return with_standard_positions(Sensors.from_info(mne.create_info(list(_ON_THE_SCALP), 1.0, "eeg")))
