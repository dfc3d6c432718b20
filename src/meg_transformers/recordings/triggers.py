"""Read events from stimulus channels, at the recording's own rate."""

import mne
import numpy as np

from meg_transformers.errors import InputError, check_count, listing, unknown_name, warn
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.names import canonical_name

_SUMMED_LINES = ("STI101", "STI014", "UPPT001", "STATUS", "TRIGGER")
_SYSTEM_LINES = ("STI201", "STI301")  # where Neuromag notes the state of its head coils and its shielding
_SMALLEST_PULSE = 0.5  # volts. Less is noise, or crosstalk from the next line.
_MOSTLY_AT_REST = 2 / 3  # of the time
_SETTLING_SECONDS = 0.02
_OTHER_EVENTS = "give --events 'annotations', 'none', a table, or in Python the result of mne.find_events"


class DoubtfulTriggersError(InputError):
    """A line does not show which of its levels is a pulse."""


def from_triggers(raw: mne.io.BaseRaw, stim_channel: str | None, mask: int | None = None) -> Events:
    """Read one event a pulse from `stim_channel`, or else from the line that has any. Only the bits of `mask` count."""
    if mask is not None:
        mask = check_count("trigger_mask", mask, 1, 2**32 - 1)
    if stim_channel is not None:
        if stim_channel not in raw.ch_names:
            stim = [raw.ch_names[i] for i in mne.pick_types(raw.info, stim=True, exclude=())]
            raise unknown_name("stimulus channel", stim_channel, stim)
        return _read_line(raw, stim_channel, mask, named=True)
    names = [raw.ch_names[i] for i in mne.pick_types(raw.info, stim=True)]
    summed = [name for key in _SUMMED_LINES for name in names if canonical_name(name) == key]
    for name in summed:
        if len(events := _read_line(raw, name, mask)):
            return events
    others = [name for name in names if name not in summed and canonical_name(name) not in _SYSTEM_LINES]
    by_line = {name: events for name in others if len(events := _read_line(raw, name, mask))}
    if len(by_line) > 1:
        raise InputError(
            f"Several channels carry triggers: {listing(by_line)}. Pick one with --stim-channel (stim_channel=), "
            "or pass --events none."
        )
    if by_line and summed:
        warn(
            f"{summed[0]!r} has no triggers, so they come from {listing(by_line)}. If it has none, pass --events none."
        )
    return next(iter(by_line.values()), Events())


def _read_line(raw: mne.io.BaseRaw, name: str, mask: int | None, named: bool = False) -> Events:
    trace, sfreq = np.nan_to_num(raw.get_data(picks=[raw.ch_names.index(name)])[0]), raw.info["sfreq"]
    if np.ptp(trace) <= (0 if named else _SMALLEST_PULSE):
        return Events()
    values = np.rint(trace).astype(np.int64)
    # A digital line holds whole numbers for a while. An analogue one in ADC counts changes at nearly every sample.
    if np.ptp(values) == 0 or np.abs(trace - values).max() > 0.1 or np.mean(np.diff(values) != 0) > 0.5:
        values = _digitise(trace, sfreq, name)
    values[values < 0] &= 0xFFFF  # Neuromag stores its sixteenth line as a sign
    if canonical_name(name) == "STATUS":
        values &= 0xFFFF  # BioSemi's upper bits tell the amplifier's state
    samples, codes = _pulses(values if mask is None else values & mask, name, named)
    return Events.create(samples / sfreq, np.zeros(len(samples)), list(map(str, codes)))


def _digitise(trace: np.ndarray, sfreq: float, name: str) -> np.ndarray:
    """Turn an analogue line of two levels into zero at the level nearer zero, and their distance at the other."""
    noise = float(np.median(np.abs(np.diff(trace))))  # about one standard deviation
    if np.ptp(trace) < 14 * noise:
        return np.zeros(len(trace), np.int64)
    upper = trace > (trace.min() + trace.max()) / 2
    off, on = sorted((float(np.median(trace[upper])), float(np.median(trace[~upper]))), key=abs)
    height = abs(on - off)
    tolerance = min(max(0.1 * height, 7 * noise), 0.45 * height)
    is_on = np.abs(trace - on) < tolerance
    settled = is_on | (np.abs(trace - off) < tolerance)
    if settled.any():
        # A sample on its way belongs to the level that comes next, so a pulse starts where the line leaves its rest.
        state = is_on[settled][np.minimum(np.cumsum(settled) - settled, settled.sum() - 1)]
        switches = np.flatnonzero(np.diff(state, prepend=~state[:1], append=~state[-1:]))
        astray, reach = np.flatnonzero(~settled), max(3, _SETTLING_SECONDS * sfreq)
        after = np.searchsorted(switches, astray, side="right")
        if (np.minimum(astray - switches[after - 1], switches[after] - astray) <= reach).all():
            # Rounded twice, so that noise does not call 2.5 V one code in this file and another in the next.
            return state * np.int64(max(1, round(round(height, 1))))
    raise InputError(
        f"The stimulus channel {name!r} is analogue and does not switch between two clear levels, so its triggers are "
        f"in doubt. Name another with --stim-channel (stim_channel=); or {_OTHER_EVENTS}."
    )


def _runs(values: np.ndarray, lengths: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the value and the length of each run of equal values."""
    starts = np.flatnonzero(np.diff(values, prepend=-1))
    return values[starts], np.diff(starts, append=len(values)) if lengths is None else np.add.reduceat(lengths, starts)


def _pulses(values: np.ndarray, name: str, named: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the first sample of each pulse of a digital line, and its code: the bits that differ from rest."""
    codes, lengths = _runs(values)
    if len(codes) == 1:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    starts = np.cumsum(lengths) - lengths
    passing = (lengths == 1) & (codes != 0) & (np.append(codes[1], codes[:-1]) != np.append(codes[1:], codes[-2]))
    rest = _rest_level(*_runs(codes[~passing], lengths[~passing]), name, named)
    if codes[-1] == 0 and len(np.unique(codes)) > 2:
        codes[-1] = rest  # the port was switched off
    codes = codes ^ rest
    # Lines do not switch at the same instant, so a code that lasts one sample beside a fuller one is a ramp.
    before, after = np.append(0, codes[:-1]), np.append(codes[1:], 0)
    ramp = (lengths == 1) & (codes > 0) & (((codes & ~after) == 0) | ((codes & ~before) == 0))
    starts, codes = starts[~ramp], codes[~ramp]
    before = np.append(0, codes[:-1])[: len(codes)]
    if held := (codes[1:-1] != 0).all() and len(codes) > 4:
        warn(
            f"{name!r} never comes to rest, so each change of its code counts as an event. If some of its bits are no "
            "triggers, name those that are with --trigger-mask (trigger_mask=)."
        )
    # As in MNE, a pulse that is already on at the first sample has no known start.
    onset = (starts > 0) & (codes != 0) & ((codes != before) if held else (codes & ~before) != 0)
    return starts[onset], codes[onset]


def _rest_level(codes: np.ndarray, lengths: np.ndarray, name: str, named: bool) -> int:
    """Find the level that a line returns to between pulses. On KIT, BTi and BioSemi systems it is not zero."""
    if len(codes) < 2:
        return int(codes[0]) if len(codes) else 0
    levels, index = np.unique(codes, return_inverse=True)
    time = np.bincount(index, lengths) / lengths.sum()
    longest = int(levels[time.argmax()])
    if len(levels) == 2:
        rest = _rest_of_two(codes, lengths, longest, zero_share=float(time[levels == 0].sum()))
        # Long pulses that are cropped at both ends look just like a line that rests high.
        sure = codes[0] == codes[-1] == rest or (rest == longest and time.max() > _MOSTLY_AT_REST)
        sure &= 0 not in levels or rest in _outlasting(codes, lengths)
    else:
        # Nearly every change leaves or enters the rest level, however long the pulses are.
        changes = np.bincount(np.append(index[:-1], index[1:])) / (len(codes) - 1)
        if changes.max() >= 0.9 and (codes[0] != 0 or time[changes.argmax()] > 0.8):
            rest = int(levels[changes.argmax()])
        else:  # pulses overlap, or each code is held until the next
            rest = longest if time.max() > 0.8 and 0 not in codes[1:-1] else 0
        sure = 0 not in codes[1:-1] or codes[0] == codes[-1] == rest
    if sure or rest == 0:  # as MNE reads every line
        return rest
    if named:
        return int(levels[0])
    raise DoubtfulTriggersError(
        f"The stimulus channel {name!r} may rest at any of {listing(levels, 4)}, so its triggers are in doubt. If it "
        f"rests at {levels[0]}, as MNE assumes, name it: --stim-channel {name!r} (stim_channel={name!r}). "
        f"Otherwise see --trigger-mask (trigger_mask=); or {_OTHER_EVENTS}."
    )


def _rest_of_two(codes: np.ndarray, lengths: np.ndarray, longest: int, zero_share: float) -> int:
    """Choose between the two levels of a line, either of whose ends may have been cropped in the middle of a pulse."""
    if len(codes) == 2 and 0 in codes:
        return 0
    if codes[0] == codes[-1] and codes[0] in (0, longest):
        return int(codes[0])
    if len(outlasting := _outlasting(codes, lengths)) == 1:
        return outlasting.pop()
    return 0 if zero_share > 0.2 else longest


def _outlasting(codes: np.ndarray, lengths: np.ndarray) -> set[int]:
    """Return the levels at a line's ends that last too long to be what is left of a cropped pulse."""
    return {
        int(codes[end])
        for end in (0, -1)
        if lengths[end] > 1.2 * lengths[1:-1][codes[1:-1] == codes[end]].max(initial=0) + 1
    }
