"""The speed and the error rates of `cross_validate`.

python benchmarks/study.py [PART...]
"""

import time

import joblib
import mne
import numpy as np
import pandas as pd
from common import COHORTS, LABELLED, run_parts
from mne.decoding import GeneralizingEstimator, cross_val_multiscore
from scipy.signal import lfilter
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import meg_transformers

QUIET = {"disable_tqdm": True}
NULLS = ("drift", "blocks", "short blocks", "overlap", "overlapping blocks", "people", "runs", "drifting number")


def trials(folder):
    """Time all of it, with 1,000 permutations, beside one matrix from MNE with none."""
    epochs, start = mne.read_epochs(LABELLED / "trials-epo.fif"), time.perf_counter()
    result = meg_transformers.cross_validate(epochs, over_time=True, settings=QUIET)
    print(result, f"Ours: {time.perf_counter() - start:.0f} s", sep="\n", flush=True)
    result.save(folder / "trials-study", overwrite=True)
    start, decoder = time.perf_counter(), make_pipeline(StandardScaler(), LogisticRegression())
    generalising = GeneralizingEstimator(decoder, "balanced_accuracy", verbose="error")
    matrix = cross_val_multiscore(generalising, epochs.get_data(), epochs.events[:, 2], cv=KFold(5)).mean(0)
    print(f"MNE: {time.perf_counter() - start:.0f} s; peak {matrix.diagonal().max():.3f}")


def motor(folder):
    start, settings = time.perf_counter(), QUIET | {"classes": ["T1", "T2"]}
    result = meg_transformers.cross_validate(COHORTS / "motor", split="subject", settings=settings, over_time=True)
    print(result, f"{time.perf_counter() - start:.0f} s", sep="\n")
    result.save(folder / "motor-study", overwrite=True)


def null_study(kind, random, count=80):
    """Return epochs of noise whose offsets and gains drift, with labels that have nothing to do with it."""
    step, length = 20 if "overlap" in kind else 60, 50
    slow = lfilter([0.03], [1, -0.9995], random.standard_normal((2, 6, count * step + length)))
    noise = lfilter([1], [1, -0.8], random.standard_normal(slow.shape[1:])) * np.exp(0.4 * slow[0]) + 3 * slow[1]
    size = {"blocks": 8, "short blocks": 2, "overlapping blocks": 5, "people": 10, "runs": 10}.get(kind, 1)
    labels = np.repeat(random.permutation(np.arange(count // size) % 2), size)
    if kind == "drifting number":
        labels = lfilter([1], [1, -0.8], random.standard_normal(count))
    events = np.column_stack([step * np.arange(count), np.zeros(count, int), np.ones(count, int)])
    raw = mne.io.RawArray(1e-5 * noise, mne.create_info(6, 100.0, "eeg"))
    epochs = mne.Epochs(raw, events, None, 0, 0.49, None, metadata=pd.DataFrame({"label": labels}), preload=True)
    if kind not in ("people", "runs"):
        return epochs
    parts = [epochs[first : first + size] for first in range(0, count, size)]
    return dict(enumerate(parts)) if kind == "people" else parts


def null(folder, studies=200):
    def test(draw):
        mne.set_log_level("ERROR")
        kind, settings = NULLS[draw % len(NULLS)], QUIET | {"target": "label"}
        data = null_study(kind, np.random.default_rng(draw))
        try:
            result = meg_transformers.cross_validate(
                data, settings=settings, permutations=200, over_time=True, seed=draw
            )
        except meg_transformers.InputError:
            return {"kind": kind, "refused": 1}
        return {
            "kind": kind,
            "refused": 0,
            "overall": result.p_value < 0.05,
            "over time": result.over_time_p.min() < 0.05,
        }

    rows = pd.DataFrame(joblib.Parallel(-1)(map(joblib.delayed(test), range(studies))))
    rows = rows.set_index("kind").astype(float)
    print(rows.groupby("kind").sum(), rows.mean(), sep="\n")


if __name__ == "__main__":
    run_parts(__doc__, {"trials": trials, "motor": motor, "null": null})
