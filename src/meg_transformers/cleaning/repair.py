"""Give a recording back with what is marked bad filled in, and its marks brought up to date."""

import re
from collections import defaultdict
from functools import cached_property

import mne
import numpy as np

from meg_transformers.cleaning.filling import Filler
from meg_transformers.cleaning.groups import Group
from meg_transformers.cleaning.marks import Mark, Marked, Recorded
from meg_transformers.cleaning.prior import Prior
from meg_transformers.errors import listing, warn
from meg_transformers.progress import track
from meg_transformers.recordings.bad_data import as_stretches, on_channels
from meg_transformers.recordings.marks import REPAIRED
from meg_transformers.recordings.mne_private import Channels, LazyRaw
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.samples import BLOCK_VALUES, read_block
from meg_transformers.recordings.spans import as_spans, blocks, intersect, subtract, union

CHANNEL, UNREPAIRED = f"{REPAIRED}/channel", "BAD_unrepaired"


class Repair:
    """The repair of one recording, whose samples are computed when they are read.

    Attributes:
        marked: The recording.
        fillers: One for each group of channels.
    """

    def __init__(self, source: Source, prior: Prior | None = None) -> None:
        self.marked = Marked.read(source)
        self.recording, self.marks = self.marked.recording, list(self.marked.bad_marks())
        stretches = as_stretches((channel, *each[2:]) for _, each in self.marks for channel in each.channels)
        gaps = union([each[2:] for _, each in self.marks if not each.channels])
        groups = Group.all_in(self.recording, prior)
        self.fillers = [Filler(group, on_channels(stretches, group.picks), gaps) for group in groups]
        self._spread = any(
            x.changes(0, int(self.recording.raw.n_times)) and x.group.is_averaged() for x in self.fillers
        )

    def read(self, channels: Channels, start: int, stop: int) -> np.ndarray:
        """Return repaired samples `(channels, time)` in SI units."""
        values = read_block(self.recording, np.arange(self.recording.raw.info["nchan"]), start, stop)
        for filler in self.fillers:
            if filler.changes(start, stop):
                filler.fill(block := values[filler.group.picks], start)
                values[filler.group.picks] = block
        return values[channels]

    @cached_property
    def outcome(self) -> tuple[list[int], dict[Mark, dict]]:
        """The indices of the annotations that go, and the marks that come in their place, each with its `extras`."""
        owners = {int(pick): (filler, row) for filler in self.fillers for row, pick in enumerate(filler.group.picks)}
        by_note, gone = defaultdict(list), []
        new: dict[Mark, dict] = {}
        for index, mark in self.marks:
            by_note[index].append(mark)
        for index, marks in by_note.items():
            done = [each for each in marks[0].channels if each in owners and self._fills(*owners[each], marks)]
            bridged = not marks[0].channels and all(self._bridges(mark) for mark in marks)
            if done or bridged:
                gone.append(index)
                label = f"{REPAIRED}/{re.sub(r'(?i)^bad[_ ]?', '', marks[0].label) or 'segment'}"
                left = tuple(each for each in marks[0].channels if each not in done)
                extras = self.marked.data.annotations.extras[index]
                new |= {mark._replace(label=label, channels=tuple(done)): extras for mark in marks}
                new |= {mark._replace(channels=left): extras for mark in marks if left}
        length = int(self.recording.raw.n_times)
        for filler in self.fillers:
            for row in np.flatnonzero(filler.whole).tolist():
                pick = (int(filler.group.picks[row]),)
                new[Mark(CHANNEL, pick, 0, length)] = {}
                new |= {Mark(UNREPAIRED, pick, *span): {} for span in filler.unfilled(row, 0, length).tolist()}
        return gone, new

    def _fills(self, filler: Filler, row: int, marks: list[Mark]) -> bool:
        if not filler.group.good[row]:
            return bool(filler.whole[row])
        usable = len(intersect(as_spans(mark[2:] for mark in marks), self.recording.spans))
        return bool(usable) and not any(len(filler.unfilled(row, mark.start, mark.stop)) for mark in marks)

    def _bridges(self, mark: Mark) -> bool:
        return not any(len(subtract(as_spans([mark[2:]]), filler.gaps)) for filler in self.fillers)

    def _update_marks(self, result: Recorded) -> Recorded:
        gone, new = self.outcome
        if gone:
            result.annotations.delete(gone)
        self.marked.write(result, list(new), new)
        names = np.array(result.ch_names)
        filled = [name for filler in self.fillers for name in names[filler.group.picks[filler.whole]]]
        result.info["bads"] = [name for name in result.info["bads"] if name not in filled]
        if left := [name for x in self.fillers for name in names[x.group.picks[~x.group.good & ~x.whole]]]:
            warn(
                f"{listing(left)} cannot be filled in, and stays marked as bad. That takes a model which has seen the "
                "channel good, or the sensors' positions (raw.set_montage), and enough other good channels."
            )
        if self._spread:
            warn(
                "The EEG has an average reference, through which a fault reaches every channel. To remove that part "
                'too, call set_eeg_reference("average") on the result.'
            )
        return result

    def applied(self, in_place: bool = False) -> Recorded:
        """Return the repaired recording, in memory. Only bad samples change, and no estimate reads those."""
        result = (self.marked.data if in_place else self.marked.data.copy()).load_data()
        length, count = int(self.recording.raw.n_times), result.info["nchan"]
        if isinstance(result, mne.BaseEpochs):
            values = self.read(slice(None), 0, length).reshape(count, len(result), -1).swapaxes(0, 1)
            self._restore_baselines(values, result.get_data(copy=False))
            result.apply_function(lambda _: values, np.arange(count), channel_wise=False, verbose="error")
            return self._update_marks(result)
        for start, stop in track(list(blocks(as_spans([(0, length)]), BLOCK_VALUES // 4 // count)), "Repairing"):
            if any(filler.changes(start, stop) for filler in self.fillers):
                result[:, start:stop] = self.read(slice(None), start, stop)
        return self._update_marks(result)

    def _restore_baselines(self, values: np.ndarray, before: np.ndarray) -> None:
        """Correct in place each channel of an epoch that is filled in whole. Others have unmarked samples to keep."""
        if len(baseline := self.marked.baseline):
            changed = (values != before) & np.isfinite(values)
            whole = changed.all(-1)
            values[whole] -= values[whole][:, baseline].mean(1, keepdims=True)
            if (changed[..., baseline].any(-1) & ~whole).any():
                warn("A part of some baselines was filled in. Call apply_baseline on the result to correct them anew.")

    def streamed(self) -> Recorded:
        """Like `applied`, but a continuous recording is computed a buffer at a time as MNE saves it."""
        if isinstance(raw := self.marked.data, mne.BaseEpochs):
            return self.applied()
        result, notes = LazyRaw(raw.info.copy(), raw.n_times, self.read, first_sample=raw.first_samp), raw.annotations
        if len(notes):
            result.annotations.append(
                notes.onset, notes.duration, notes.description, notes.ch_names, extras=notes.extras
            )
        return self._update_marks(result)
