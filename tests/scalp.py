"""EEG whose sources are smooth on the scalp, with blinks and heartbeats at known times."""

import mne
import numpy as np
from scipy.signal import lfilter

NAMES = "Fp1 Fp2 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 O1 Oz O2".split()  # noqa: SIM905


def scalp_raw(seconds=40, seed=0, sfreq=100.0, blinks=(), beats=(), names=NAMES):
    """The seed changes the activity, but not the head."""
    info = mne.create_info(list(names), sfreq, "eeg").set_montage("colin27_1005")
    places, times = np.array([each["loc"][:3] for each in info["chs"]]), np.arange(round(seconds * sfreq)) / sfreq

    def field(centre, width=0.08):
        return np.exp(-np.square(places - centre).sum(1) / width**2)

    random, centres = np.random.default_rng(seed), np.random.default_rng(99).normal([0, 0.02, 0.07], 0.04, (10, 3))
    sources = lfilter([0.45], [1, -0.9], random.standard_normal((len(centres), len(times))))
    values = np.array([field(each) for each in centres]).T @ sources + 0.05 * random.standard_normal(
        (len(names), len(times))
    )
    for events, pattern, width in ((blinks, 14 * field([0, 0.12, 0.03]), 0.07), (beats, 30 * places[:, 0], 0.012)):
        for time in events:
            values += np.outer(pattern * random.uniform(0.8, 1.2), np.exp(-0.5 * ((times - time) / width) ** 2))
    return mne.io.RawArray(1e-5 * values, info, first_samp=1234).set_meas_date(1e9)


def peaks_of(raw, kind):
    notes = raw.annotations[raw.annotations.description == f"artefact/{kind}"]
    return notes.onset + notes.duration / 2 - raw.first_time


def share_near(found, truth, seconds):
    return np.mean(np.abs(np.subtract.outer(found, truth)).min(1) < seconds)
