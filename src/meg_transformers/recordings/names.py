"""Channel names as vendors spell them."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

_RENAMED_ELECTRODES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_AUXILIARY_TYPES = {
    "eog": r"[HVLRI]?EOG.*",
    "ecg": r"E[CK]G.*",
    "emg": r"EMG.*",
    "stim": r"STI\d+|STIM|STATUS|TRIG(GER)?|UPPT\d+",
    "misc": r"(MISC|EXG|ERGO|RESP|GSR|TEMP|SPO2|PHOTIC|AUX).*",
}


@lru_cache(8192)
def canonical_name(name: str) -> str:
    """Reduce a channel name to the spelling that all its variants share.

    `MEG 0113` and `meg0113` become `MEG0113`, `MLC11-606` becomes `MLC11`, `EEG Fp1-REF` becomes `FP1`,
    `L101_bz-s11` becomes `L101BZ`, and the old electrode names T3 to T6 become T7, T8, P7 and P8.
    """
    name = name.strip().upper().rstrip(".")
    name = re.sub(r"^EEG[ _]+(?=[A-Z])|-(REF|LE)$", "", name)
    name = re.sub(r"(?<=\d)-\d{3,4}$", "", name)  # CTF's serial number
    name = re.sub(r"(?<=_B[XYZ])-S\d+$", "", name)  # FieldLine's wiring number, after the helmet slot and the axis
    name = re.sub(r"[ _]", "", name)
    return _RENAMED_ELECTRODES.get(name, name)


def match_names(wanted: Sequence[str], available: Sequence[str]) -> list[int | None]:
    """Give, for each wanted channel, its index among the available ones, or `None`."""
    # A cap may carry both T3 and T7. Such twins match only by their own names.
    twins = {key for names in (wanted, available) for key, n in Counter(map(canonical_name, names)).items() if n > 1}

    def key(name: str) -> str:
        return name.strip().upper() if canonical_name(name) in twins else canonical_name(name)

    index = {key(name): position for position, name in enumerate(available)}
    return [index.get(key(name)) for name in wanted]


def channel_rows(wanted: Sequence[str], available: Sequence[str]) -> np.ndarray:
    """Like `match_names`, as an array in which -1 stands for a channel that is missing."""
    return np.array([-1 if row is None else row for row in match_names(wanted, available)], int)


def guess_type(name: str) -> str:
    """Guess the MNE channel type from a name, for arrays and formats that store none."""
    name = canonical_name(name)
    for kind, pattern in _AUXILIARY_TYPES.items():
        if re.fullmatch(pattern, name):
            return kind
    if re.fullmatch(r"MEG\d{3}[23]", name):
        return "grad"
    return "mag" if re.fullmatch(r"MEG\d+|M[LRZ][CFOPT]\d\d", name) else "eeg"
