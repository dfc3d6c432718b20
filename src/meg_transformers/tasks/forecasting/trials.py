"""Generate labelled trials: present the conditions in random order, and cut the rollout into epochs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import mne
import numpy as np

from meg_transformers.errors import InputError, check_count, listing
from meg_transformers.recordings.event_sources import as_label
from meg_transformers.recordings.limits import MAX_EVENTS, check_limit
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.sensors import MODELLED_TYPES
from meg_transformers.recordings.write import SYNTHETIC

Schedule = list[tuple[float, float, str]]
_USUAL_TIMES = (-0.2, 0.8)
_RESPONSE_SECONDS = 0.6  # after a stimulus has ended
_JITTER_SECONDS = 0.2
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
            found = {name: int((like.events[:, 2] == code).sum()) for name, code in like.event_id.items()}
            trials = {name: count for name, count in found.items() if count}
        if not isinstance(trials, Mapping) or not trials:
            raise InputError(
                'Say how many trials of each condition to generate, as in {"face": 100}: --trials face=100.'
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
        self, rollout: Callable[[Schedule, float], mne.io.BaseRaw], sfreq: float, duration: float, seed: int | None
    ) -> mne.EpochsArray:
        """Make the trials. `rollout` takes events and seconds, at `sfreq` Hz; a stimulus lasts `duration` seconds."""
        random = np.random.default_rng(seed)
        labels = random.permutation([name for name, count in self.counts.items() for _ in range(count)]).tolist()
        kernel, lags = _interpolation(self.times, sfreq, sfreq if self.like is None else self.like.info["sfreq"])
        # No epoch overlaps another, or the response to another's stimulus.
        lead = max(0, -lags[0])
        gap = math.ceil(sfreq * (max(self.times[-1], duration + _RESPONSE_SECONDS) - min(self.times[0], 0))) + 1
        gaps = gap + random.integers(1 + round(_JITTER_SECONDS * sfreq), size=len(labels))
        onsets = lead + np.cumsum(gaps) - gaps[0]
        raw = rollout(
            [(onset / sfreq, duration, label) for onset, label in zip(onsets, labels, strict=True)],
            (onsets[-1] + max(lags[-1], gap) + 1) / sfreq,
        )
        info, rows = self._info_and_rows(raw.info)
        values = np.zeros((len(labels), info["nchan"], len(self.times)))
        for trial, onset in zip(values, onsets, strict=True):
            trial[rows >= 0] = raw.get_data(rows[rows >= 0], onset + lags[0], onset + lags[-1] + 1) @ kernel.T
        return self._wrap(values, info, onsets / sfreq, labels)

    def check_channels(self, names: list[str]) -> None:
        """Refuse, before any work, epochs with good sensors that the model lacks."""
        if self.like is not None:
            info = self.like.info
            rows = zip(info.ch_names, info.get_channel_types(), match_names(info.ch_names, names), strict=True)
            sensors = [(name, row) for name, kind, row in rows if kind in MODELLED_TYPES and name not in info["bads"]]
            if lacking := [name for name, row in sensors if row is None]:
                raise InputError(
                    f"The model does not generate the channels {listing(lacking, 5)} of the epochs given as like. "
                    "Drop them first, with epochs.pick or epochs.drop_channels."
                )

    def _info_and_rows(self, generated: mne.Info) -> tuple[mne.Info, np.ndarray]:
        """Give the epochs' info, and for each of its channels the rollout's, or -1 for one that stays zero."""
        kinds = generated.get_channel_types()
        if self.like is None:
            rows = np.flatnonzero(np.array(kinds) != "stim")
            return mne.pick_info(generated, rows, verbose="error"), rows
        info = mne.io.anonymize_info(self.like.info.copy(), verbose="error")
        with info._unlock():
            info["description"], info["highpass"] = SYNTHETIC, generated["highpass"]
            info["lowpass"] = min(generated["lowpass"], info["sfreq"] / 2)
        found = match_names(info.ch_names, generated.ch_names)
        return info, np.array([-1 if row is None or kinds[row] == "stim" else row for row in found])

    def _wrap(self, values: np.ndarray, info: mne.Info, seconds: np.ndarray, labels: list[str]) -> mne.EpochsArray:
        like = self.like
        codes = _codes(list(self.counts), {} if like is None else like.event_id)
        rate = info["sfreq"] if like is None else float(np.ravel(like._raw_sfreq)[0])
        events = np.column_stack([np.rint(seconds * rate), 0 * seconds, [codes[label] for label in labels]]).astype(int)
        options = {"proj": False, "raw_sfreq": rate, "verbose": "error"}
        epochs = mne.EpochsArray(values, info, events, self.times[0], codes, **options)
        if like is not None:
            # MNE joins only epochs that agree in their baseline, and in having metadata.
            if like.baseline is not None and self.times[0] <= like.baseline[1] and like.baseline[0] <= self.times[-1]:
                limits = np.clip(like.baseline, self.times[0], self.times[-1])
                epochs.apply_baseline(tuple(limits), verbose="error")
            epochs.baseline = like.baseline
            if like.metadata is not None:
                epochs.metadata = like.metadata.iloc[:0].reindex(range(len(epochs)))
        return epochs


def _codes(names: list[str], known: Mapping[str, int]) -> dict[str, int]:
    """Give each condition its `known` code; or else its name, if that is a free number; or else a free one."""
    codes = dict(known)
    for name in sorted(set(names) - set(known), key=lambda name: (not name.isdecimal(), names.index(name))):
        own = name.isdecimal() and 0 < int(name) < 2**31 and int(name) not in codes.values()
        codes[name] = int(name) if own else max(codes.values(), default=0) + 1
    return {name: codes[name] for name in names}


def _interpolation(times: np.ndarray, sfreq: float, target: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the windowed sinc `(times, lags)` that reads samples at `sfreq` Hz at other times, and those lags."""
    share = min(1.0, target / sfreq)
    reach = _TAPS / share
    lags = np.arange(math.floor(times[0] * sfreq - reach), math.ceil(times[-1] * sfreq + reach) + 1)
    distances = times[:, None] * sfreq - lags
    kernel = np.sinc(share * distances) * np.cos(np.pi / 2 * (distances / reach).clip(-1, 1)) ** 2
    return kernel / kernel.sum(1, keepdims=True), lags
