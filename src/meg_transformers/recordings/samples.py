"""Read the samples of a recording that has not been preprocessed."""

import numpy as np

from meg_transformers.errors import InputError
from meg_transformers.recordings.bad_data import on_channels, overlapping
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.spans import at_least, blocks, spread_evenly

BLOCK_VALUES = 8_000_000  # 64 MB of float64 at a time
_PIECES, _PIECE_SECONDS, _FEWEST_SAMPLES = 30, 1.0, 4


def read_block(recording: Recording, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return samples `(channels, time)` as they are stored, and name the file if it turns out to be damaged."""
    try:
        return recording.raw.get_data(picks, start, stop, verbose="error")
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{recording.name} is damaged or truncated ({error}). Copy it again.") from error


def blank(block: np.ndarray, recording: Recording, picks: np.ndarray, start: int) -> np.ndarray:
    """Put NaN, in place, where single channels of a block from `read_block` are bad."""
    in_block = on_channels(overlapping(recording.bad_stretches, start, start + block.shape[1]), picks)
    for row, first, last in in_block.tolist():
        block[row, first - start : last - start] = np.nan
    return block


def read_finite(recording: Recording, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Like `read_block`, with zeros for bad stretches, and for NaN and infinity, which a filter would spread."""
    values = blank(read_block(recording, picks, start, stop), recording, picks, start)
    values[~np.isfinite(values)] = 0
    return values


def sample_pieces(recording: Recording, picks: np.ndarray) -> list[np.ndarray]:
    """Return short pieces `(channels, time)` from all over the usable data, with NaN where a channel is bad."""
    length = max(8 * _FEWEST_SAMPLES, round(_PIECE_SECONDS * recording.raw.info["sfreq"]))
    pieces = np.array(list(blocks(recording.spans, length)), np.int64).reshape(-1, 2)
    pieces = at_least(pieces, max(_FEWEST_SAMPLES, np.diff(pieces).max(initial=0) // 2))
    chosen = pieces[spread_evenly(len(pieces), _PIECES)].tolist()
    return [blank(read_block(recording, picks, start, stop), recording, picks, start) for start, stop in chosen]
