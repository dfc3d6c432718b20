"""The channels that predict one another, such as the MEG or the EEG, and a sample of their signal."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import mne
import numpy as np
from scipy.spatial.distance import cdist

from meg_transformers.cleaning.prior import Prior
from meg_transformers.errors import InputError
from meg_transformers.recordings.bad_data import as_stretches, on_channels, segments
from meg_transformers.recordings.channels import channel_type_of, pick_channels
from meg_transformers.recordings.dropouts import DropoutFinder
from meg_transformers.recordings.history import Weights
from meg_transformers.recordings.names import channel_rows
from meg_transformers.recordings.reader import Recording
from meg_transformers.recordings.samples import BLOCK_VALUES, blank, read_block, sample_pieces
from meg_transformers.recordings.sensors import Sensors, with_standard_positions
from meg_transformers.recordings.spans import as_spans, blocks, spread_evenly

_PIECE_SECONDS, _MOST_SECONDS = 8, 320
_FASTEST = 200  # Hz. Skipping samples folds the spectrum, but keeps the covariance.
_NEIGHBOURS = 8
_BIN_SECONDS = 0.1


class Piece(NamedTuple):
    """Centred samples `(channels, time)` in SI units, from a `span` in which the same channels are `good`."""

    values: np.ndarray
    good: np.ndarray
    span: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Group:
    """Channels of one recording.

    Attributes:
        recording: The recording.
        picks: Their indices in it.
        good: Which of them are not bad throughout, `(channels,)`.
        stretches: Where one holds no measurement, marked or not, as rows of `(channel, start, stop)`.
        dropouts: Those of the stretches in which it is dead, stuck or not finite.
        prior: A model's, if there is one.
    """

    recording: Recording
    picks: np.ndarray
    good: np.ndarray
    stretches: np.ndarray
    dropouts: np.ndarray
    prior: Prior | None

    @classmethod
    def all_in(cls, recording: Recording, prior: Prior | None) -> list[Self]:
        """Return the MEG, the EEG, the sEEG and the ECoG of a recording, and any other channels that a model has."""
        info = recording.raw.info
        types = np.array(info.get_channel_types())
        present = channel_type_of(types).split("+")
        picks = [pick_channels(recording, kind) for kind in ("meg", "eeg", "seeg", "ecog") if kind in present]
        if prior is not None:
            prior.check(Sensors.from_info(info), recording.name)
            picks.append(np.flatnonzero((types == "misc") & (channel_rows(info.ch_names, prior.sensors.names) >= 0)))
        if not (picks := [each for each in picks if len(each)]):
            raise InputError(
                f"{recording.name} has no MEG, EEG, sEEG or ECoG. Set its channels' types (raw.set_channel_types), "
                "or give a JointMEG that was trained on them."
            )
        return [cls._scanned(recording, np.setdiff1d(each, _references(recording, each)), prior) for each in picks]

    @classmethod
    def _scanned(cls, recording: Recording, picks: np.ndarray, prior: Prior | None) -> Self:
        raw, found = recording.raw, as_stretches()
        if len(recording.spans):
            finder = DropoutFinder(recording, sample_pieces(recording, picks), np.array(raw.get_channel_types(picks)))
            for start, stop in blocks(as_spans([(0, raw.n_times)]), BLOCK_VALUES // 4 // len(picks)):
                finder.add(blank(read_block(recording, picks, start, stop), recording, picks, start), start)
            found = finder.stretches(with_dead=True)
        good = ~np.isin(np.array(raw.ch_names)[picks], raw.info["bads"])
        stretches = as_stretches([*on_channels(recording.bad_stretches, picks), *found])
        return cls(recording, picks, good, stretches, found, prior)

    def without(self, channels: np.ndarray, stretches: np.ndarray) -> Self:
        """Return the group in which these `channels` `(channels,)` and `stretches` are bad too."""
        return replace(self, good=self.good & ~channels, stretches=as_stretches([*self.stretches, *stretches]))

    @property
    def sfreq(self) -> float:
        """The rate in Hz."""
        return float(self.recording.raw.info["sfreq"])

    @cached_property
    def sensors(self) -> Sensors:
        """The channels. Electrodes of standard names have their standard places, if they had none."""
        info = mne.pick_info(self.recording.raw.info, self.picks, verbose="error")
        return with_standard_positions(Sensors.from_info(info))

    @cached_property
    def neighbours(self) -> list[np.ndarray]:
        """For each channel, the nearest good ones of its type; without positions, all of those."""
        sensors, found = self.sensors, []
        types, located = np.array(sensors.types), sensors.located
        for channel, distances in enumerate(cdist(sensors.positions, sensors.positions)):
            others = self.good & (types == types[channel]) & (np.arange(len(types)) != channel)
            near = np.flatnonzero(others & located & located[channel])
            found.append(near[np.argsort(distances[near])[:_NEIGHBOURS]] if len(near) else np.flatnonzero(others))
        return found

    def is_averaged(self) -> bool:
        """Say whether it is EEG with an average reference, to which its bad channels have contributed too."""
        if len(self.picks) < 3 or not self.sensors.is_eeg.all() or not len(spans := self.recording.spans):
            return False
        values = self.read(*next(iter(blocks(spans, round(_PIECE_SECONDS * self.sfreq)))))
        return bool(np.ptp(values.sum(0)) < 1e-3 * np.ptp(values))

    def vectors(self, projectors: list[Weights]) -> np.ndarray:
        """Return the vectors of projectors on these channels, `(n, channels)`."""
        rows = [np.zeros((0, len(self.picks)))]
        for each in projectors:
            places = channel_rows(self.sensors.names, each.names)
            rows.append(each.values[:, places] * (places >= 0))
        return np.vstack(rows)

    def projectors(self, applied_only: bool) -> list[Weights]:
        """Return the recording's projectors."""
        items = [each for each in self.recording.raw.info["projs"] if each["active"] or not applied_only]
        return [Weights(int(x["kind"]), list(x["data"]["col_names"]), x["data"]["data"]) for x in items]

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return samples `(channels, time)` in SI units, with zeros for those that are not finite."""
        return np.nan_to_num(read_block(self.recording, self.picks, start, stop), copy=False, posinf=0, neginf=0)

    def sample(self, fast: bool) -> tuple[list[Piece], np.ndarray]:
        """Return pieces from all over the usable data, and each channel's mean while it is good.

        With `fast`, each bin's own mean is removed, which leaves about what lies above 5 Hz.
        """
        places = list(blocks(self.recording.spans, round(_PIECE_SECONDS * self.sfreq)))
        usual = np.mean(np.diff(places)) / self.sfreq if places else 1
        step, pieces, (sums, counts) = int(np.ceil(self.sfreq / _FASTEST)), [], np.zeros((2, len(self.picks)))
        for start, stop in (places[index] for index in spread_evenly(len(places), round(_MOST_SECONDS / usual))):
            block = self.read(start, stop)
            for part, good in segments(self.stretches, self.good, start, stop):
                if (values := block[:, part][:, ::step]).shape[1] >= 4 and good.any():
                    edges = bin_edges(values.shape[1], self.sfreq / step) if fast else np.array([0, values.shape[1]])
                    centred = (values - bin_means(values, edges).repeat(np.diff(edges), 1)) * good[:, None]
                    pieces.append(Piece(centred.astype(np.float32), good, (start + part.start, start + part.stop)))
                    sums, counts = sums + values.sum(1) * good, counts + values.shape[1] * good
        return pieces, sums / counts.clip(1)


def _references(recording: Recording, picks: np.ndarray) -> np.ndarray:
    """Return the electrodes that hold zeros because they are the reference. A dead one would hold minus that."""
    info = recording.raw.info
    names, electrodes = np.array(info.ch_names)[picks], ~np.isin(info.get_channel_types(picks), ("mag", "grad"))
    may_be = electrodes & ~np.isin(names, info["bads"])
    may_be &= bool(info["custom_ref_applied"]) | np.isin(np.char.lower(names), ("ref", "vref"))
    for start, stop in blocks(recording.spans, BLOCK_VALUES // 4 // len(picks)):
        if not may_be.any():
            break
        may_be &= ~read_block(recording, picks, start, stop).any(1)
    return picks[may_be] if may_be.sum() == 1 < len(picks) else picks[:0]


def bin_edges(length: int, sfreq: float) -> np.ndarray:
    """Cut so many samples into about equal bins of a tenth of a second."""
    return np.linspace(0, length, max(1, length // max(4, round(_BIN_SECONDS * sfreq))) + 1).astype(int)


def bin_means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Turn `(channels, time)` into `(channels, bins)`."""
    return np.add.reduceat(values, edges[:-1], axis=1) / np.diff(edges)
