"""Generate labelled trials: present the conditions in random order, and cut the rollouts into epochs."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat

import mne
import numpy as np

from meg_transformers.errors import InputError, check_count, listing
from meg_transformers.recordings.building import SYNTHETIC
from meg_transformers.recordings.event_sources import as_label
from meg_transformers.recordings.limits import MAX_EVENTS, check_limit
from meg_transformers.recordings.mne_private import events_rate, set_times, unlocked
from meg_transformers.recordings.names import channel_rows, match_names
from meg_transformers.recordings.sensors import MODELLED_TYPES, Sensors
from meg_transformers.tasks.forecasting.drawing import Drawing

Schedule = list[tuple[float, float, str]]
_USUAL_TIMES = (-0.2, 0.8)
_RESPONSE_SECONDS = 0.6  # after a stimulus has ended
_JITTER_SECONDS = 0.05
_FEWEST_IN_A_LANE = 4
# All else in an info may say who was recorded, and when.
_DESCRIBES_SAMPLES = ("chs", "bads", "projs", "comps", "dev_head_t", "custom_ref_applied", "kit_system_id", "line_freq")
_TAPS = 16  # on either side, at the lower of the two rates


@dataclass(frozen=True, eq=False)
class TrialPlan:
    """Which trials to generate, and how to cut them.

    Attributes:
        counts: How many trials of each condition.
        times: The seconds of an epoch's samples from its onset.
        like: The epochs to take after, if any.
    """

    counts: dict[str, int]
    times: np.ndarray
    like: mne.BaseEpochs | None

    @classmethod
    def of(
        cls,
        trials: Mapping[str, int] | None,
        tmin: float | None,
        tmax: float | None,
        like: mne.BaseEpochs | None,
        sfreq: float,
    ) -> "TrialPlan":
        """Check a request. Without `trials`, there are as many of each condition as `like` has."""
        if like is not None and not isinstance(like, mne.BaseEpochs):
            raise InputError(f"like must be mne.Epochs or their file, got a {type(like).__name__}.")
        if like is not None and (tmin, tmax) != (None, None):
            raise InputError("like sets the epochs' times, so leave tmin and tmax out; or crop it first.")
        if trials is None and like is not None:
            theirs = {name: int((like.events[:, 2] == code).sum()) for name, code in like.event_id.items()}
            trials = {name: count for name, count in theirs.items() if count}
        if not isinstance(trials, Mapping) or not trials:
            raise InputError(
                'Say how many trials of each condition to generate, as in --trials face=100 (trials={"face": 100}).'
            )
        counts = {as_label(name): check_count(f"The number of {name!r} trials", n) for name, n in trials.items()}
        check_limit(sum(counts.values()), MAX_EVENTS, "trials", "The request")
        if like is not None:
            return cls(counts, like.times, like)
        first, last = (
            usual if given is None else given for usual, given in zip(_USUAL_TIMES, (tmin, tmax), strict=True)
        )
        if not (-60 <= first < last <= 60):
            raise InputError(
                f"The epochs need tmin < tmax, in seconds within a minute of the onset; got {first}, {last}."
            )
        return cls(counts, np.arange(round(first * sfreq), round(last * sfreq) + 1) / sfreq, None)

    def generate(
        self,
        draw: Callable[[Schedule, int, int], Drawing],
        sfreq: float,
        durations: Mapping[str, float],
        seed: int | None,
        most_lanes: int,
    ) -> mne.EpochsArray:
        """Make the trials. A stimulus lasts its `durations`.

        `draw` takes events, and the number and the steps of the lanes that they fill one after another, at `sfreq` Hz.
        """
        random = np.random.default_rng(seed)
        labels = random.permutation([name for name, count in self.counts.items() for _ in range(count)]).tolist()
        rate, baseline = (sfreq, None) if self.like is None else (self.like.info["sfreq"], self.like.baseline)
        # The baseline may lie outside of epochs that were cropped after its correction.
        before = np.zeros(0) if baseline is None else np.arange(baseline[0], baseline[1] + 0.5 / rate, 1 / rate)
        kernel, lags = _interpolation(times := np.r_[self.times, before], sfreq, rate)
        kernel = kernel[: len(self.times)] - kernel[len(self.times) :].sum(0) / max(1, len(before))
        # No epoch overlaps another, or the response to another's stimulus.
        seconds = np.maximum(times.max(), [durations[label] + _RESPONSE_SECONDS for label in labels]) - min(
            times.min(), 0
        )
        gaps = np.ceil(sfreq * seconds).astype(int) + random.integers(
            1, 2 + round(_JITTER_SECONDS * sfreq), len(labels)
        )
        # Each lane is a rollout of its own, which must first warm up, so it holds several trials.
        in_a_lane = max(_FEWEST_IN_A_LANE, math.ceil(len(labels) / most_lanes))
        shares = np.array_split(gaps, math.ceil(len(labels) / in_a_lane))
        places = [max(0, -lags[0]) + np.cumsum(share) - share for share in shares]
        steps = max(int(at[-1] + max(lags[-1], share[-1]) + 1) for at, share in zip(places, shares, strict=True))
        onsets = np.concatenate([lane * steps + at for lane, at in enumerate(places)])
        events = [(onset / sfreq, durations[label], label) for onset, label in zip(onsets, labels, strict=True)]
        drawing = draw(events, len(places), steps)
        lanes, (info, rows, projector) = drawing.whole(np.float32), self._channels(drawing.request.info)
        values, kernel = np.zeros((len(labels), len(rows), len(self.times))), kernel.T.astype(np.float32)
        unchanged = len(lags) == len(self.times) and np.allclose(kernel, np.eye(len(lags)))
        for trial, (lane, at) in zip(values, map(divmod, onsets, repeat(steps)), strict=True):
            cut = lanes[lane, rows, at + lags[0] : at + lags[-1] + 1]
            trial[:] = cut if unchanged else cut @ kernel
        values[:, rows < 0] = 0
        epochs = self._wrap(values if projector is None else projector @ values, info, onsets / sfreq, labels)
        notes = [
            (onset + lane * steps / sfreq, duration, label)
            for lane, occurrences in enumerate(drawing.occurrences)
            for each in occurrences
            for onset, duration, label in each.notes(steps)
        ]
        return epochs.set_annotations(mne.Annotations(*zip(*notes, strict=True)), verbose="error") if notes else epochs

    def check_channels(self, sensors: Sensors, covariates: Sequence[str]) -> None:
        """Refuse, before any work, epochs with good sensors that the model lacks, or has at another CTF grade."""
        if self.like is None:
            return
        info = self.like.info
        found = match_names(info.ch_names, [*sensors.names, *covariates])
        rows = zip(info.ch_names, info.get_channel_types(), found, strict=True)
        lacking = [name for name, kind, row in rows if row is None and kind in MODELLED_TYPES]
        if lacking := [name for name in lacking if name not in info["bads"]]:
            raise InputError(
                f"The model does not generate the channels {listing(lacking, 5)} of the epochs given as like. "
                "Drop them first, with epochs.pick or epochs.drop_channels."
            )
        if None not in (grades := (sensors.compensation_grade, info.compensation_grade)) and grades[0] != grades[1]:
            raise InputError(
                f"The model generates CTF data of grade {grades[0]}, but the epochs given as like have grade "
                f"{grades[1]}. Call apply_gradient_compensation({grades[0]}) on them first."
            )

    def _channels(self, generated: mne.Info) -> tuple[mne.Info, np.ndarray, np.ndarray | None]:
        """Return the epochs' info, each channel's row in the rollout or -1, and the projector that they still need."""
        wanted = np.flatnonzero(np.array(generated.get_channel_types()) != "stim")
        if self.like is None:
            whole = len(wanted) == generated["nchan"]
            return generated if whole else mne.pick_info(generated, wanted, verbose="error"), wanted, None
        theirs = self.like.info
        info = mne.create_info(theirs.ch_names, theirs["sfreq"])
        with unlocked(info):
            info.update({key: copy.deepcopy(theirs[key]) for key in _DESCRIBES_SAMPLES if key in theirs})
            info["description"], info["highpass"] = SYNTHETIC, generated["highpass"]
            info["lowpass"] = min(generated["lowpass"], info["sfreq"] / 2)
        rows = channel_rows(info.ch_names, generated.ch_names)
        rows[~np.isin(rows, wanted)] = -1
        if not any(each["active"] for each in info["projs"]):
            return info, rows, None
        # Projectors that are listed as applied must be, whether or not the training data had them.
        probe = mne.io.RawArray(np.eye(len(rows)), info.copy(), verbose="error")
        with unlocked(probe.info):
            probe.info["projs"] = [each for each in probe.info["projs"] if each["active"]]
            for each in probe.info["projs"]:
                each["active"] = False
        return info, rows, probe.apply_proj(verbose="error").get_data()

    def _wrap(self, values: np.ndarray, info: mne.Info, seconds: np.ndarray, labels: list[str]) -> mne.EpochsArray:
        like = self.like
        codes = _codes(list(self.counts), {} if like is None else like.event_id)
        rate = info["sfreq"] if like is None else events_rate(like)
        events = np.column_stack([np.rint(seconds * rate), 0 * seconds, [codes[label] for label in labels]]).astype(int)
        start = self.times[0] if like is None else 0
        epochs = mne.EpochsArray(values, info, events, start, codes, proj=False, raw_sfreq=rate, verbose="error")
        if like is not None:
            # To be joined, epochs must agree in their times (which MNE would round), baseline, and having metadata.
            epochs.shift_time(self.times[0], relative=False)
            set_times(epochs, self.times)
            epochs.baseline = like.baseline
            if like.metadata is not None:
                epochs.metadata = like.metadata.iloc[:0].reindex(range(len(epochs)))
        return epochs


def _codes(names: list[str], known: Mapping[str, int]) -> dict[str, int]:
    """Return each condition its `known` code; or else its name, if that is a free number; or else a free one."""
    codes = dict(known)
    for name in sorted(set(names) - set(known), key=lambda name: (not name.isdecimal(), names.index(name))):
        is_free_number = name.isdecimal() and 0 < int(name) < 2**31 and int(name) not in codes.values()
        codes[name] = int(name) if is_free_number else max(codes.values(), default=0) + 1
    return {name: codes[name] for name in names}


def _interpolation(times: np.ndarray, sfreq: float, target: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the windowed sinc `(times, lags)` that reads samples at `sfreq` Hz at other times, and those lags."""
    share = min(1.0, target / sfreq)
    reach = _TAPS / share
    lags = np.arange(math.floor(times.min() * sfreq - reach), math.ceil(times.max() * sfreq + reach) + 1)
    distances = times[:, None] * sfreq - lags
    kernel = np.sinc(share * distances) * np.cos(np.pi / 2 * (distances / reach).clip(-1, 1)) ** 2
    read = np.flatnonzero(np.abs(kernel).max(0) > 1e-9)  # at the same rate, only the samples themselves
    return (kernel / kernel.sum(1, keepdims=True))[:, read[0] : read[-1] + 1], lags[read[0] : read[-1] + 1]
