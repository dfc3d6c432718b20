"""Does eeg2meg-tiny learn, and how fast is it? `real` and `speed` need the MNE sample recording."""

import time
from unittest import mock

import mne
import numpy as np
from common import SAMPLE, run_parts, spectrum_error, trained
from scipy.signal import welch
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from transformers import pipeline

from meg_transformers.outputs import read_json
from meg_transformers.simulation import brain, simulate

PLAIN = {"use_waveform": False, "use_linear_map": False}


def preprocessed(raw):
    """MEG and EEG at 200 Hz, by MNE alone."""
    raw = raw.copy().load_data().apply_proj().pick(["meg", "eeg"]).set_eeg_reference().filter(1, 50)
    if raw.info["line_freq"]:
        raw.notch_filter(raw.info["line_freq"])
    return at_200_hz(raw, "meg"), at_200_hz(raw, "eeg")


def at_200_hz(raw, kind="meg"):
    # The sample recording's 600.6 Hz is taken as 600, for real and synthetic data alike.
    return raw.get_data(kind)[:, :: round(raw.info["sfreq"] / 200)]


def pearson(real, guess):
    return np.mean([np.corrcoef(a, b)[0, 1] for a, b in zip(real, guess, strict=True)])


def ridge_pearson(training, held_out, share):
    return fitted_ridge(training, share)(held_out)


def fitted_ridge(training, share):
    """Fit the lagged ridge regression by scikit-learn on the first `share` of `training`, and give what scores it."""
    meg, eeg = (values[:, : round(share * values.shape[1])] for values in preprocessed(training))

    def design(values):
        padded = np.pad(values / eeg.std(axis=1, keepdims=True), ((0, 0), (4, 4)))
        return np.concatenate([padded[:, lag : lag + values.shape[1]] for lag in range(0, 9, 2)]).T

    penalties = {"alpha": 10.0 ** np.arange(-4, 1.1, 0.5) * meg.shape[1]}
    every = max(1, meg.shape[1] // 5000)  # the search alone sees every n-th sample of a long recording
    x, y = design(eeg), (meg / meg.std(axis=1, keepdims=True)).T
    search = GridSearchCV(Ridge(), {"alpha": penalties["alpha"] / every}, cv=KFold(5), scoring="neg_mean_squared_error")
    alpha = search.fit(x[::every], y[::every]).best_params_["alpha"] * every
    ridge = Ridge(alpha).fit(x, y)

    def scored(held_out):
        real, other = preprocessed(held_out)
        return pearson(real, ridge.predict(design(other)).T)

    return scored


def score(folder, held_out, schedulers=("ddim",)):
    synthesizer, real = pipeline("eeg-to-meg", model=str(folder)), preprocessed(held_out)[0]
    summary, eeg = read_json(folder / "training.json"), held_out.copy().pick("eeg")
    print(f"{folder.name}: {summary['steps']} steps, mean gain {summary['mean_gain']:.2f}")
    print(f"  mean of 8 draws: r {pearson(real, at_200_hz(synthesizer(eeg, num_draws=8, seed=0))):.3f}")
    for scheduler in schedulers:
        draw = at_200_hz(synthesizer(eeg, seed=0, scheduler=scheduler))
        gap = 10 * np.log10(welch(draw, 200, nperseg=200)[1] / welch(real, 200, nperseg=200)[1])[:, 2:41].mean(axis=0)
        print(
            f"  one draw, {scheduler}: r {pearson(real, draw):.3f}; spectrum {spectrum_error(real, draw, 200):.2f} dB "
            f"off per sensor, {gap.min():+.1f} to {gap.max():+.1f} dB averaged over sensors"
        )


def sample_halves():
    raw = mne.io.read_raw(SAMPLE, preload=True)
    return raw.copy().crop(tmax=19, include_tmax=False), raw.copy().crop(tmin=19)


def real(folder):
    training, held_out = sample_halves()
    trained("eeg2meg-tiny", training, folder / "real-eeg2meg")
    score(folder / "real-eeg2meg", held_out, ("ddim", "ddpm", "dpm-solver"))
    print(f"ridge on the same samples: r {ridge_pearson(training, held_out, 0.8):.3f}")
    print(f"ridge on all 19 s: r {ridge_pearson(training, held_out, 1.0):.3f}")
    first, rest = preprocessed(training)[0], preprocessed(held_out)[0]
    print(f"the first 19 s against the rest: spectrum {spectrum_error(rest, first, 200):.2f} dB off per sensor")


def simulated(folder):
    training, held_out = simulate(duration=300, eeg=True).raw, simulate(duration=30, eeg=True, seed=1).raw
    print(f"ridge on the same samples: r {ridge_pearson(training, held_out, 0.8):.3f}")
    # This EEG comes from another recording of the same brain.
    unrelated = training.copy().pick("meg").add_channels([simulate(duration=300, eeg=True, seed=2).raw.pick("eeg")])
    for name, data, settings in (
        ("plain", training, PLAIN),
        ("full", training, {}),
        ("plain-random-pairs", unrelated, PLAIN),
        ("full-random-pairs", unrelated, {}),
    ):
        trained("eeg2meg-tiny", data, folder / f"simulated-{name}", settings=settings)
        score(folder / f"simulated-{name}", held_out)


def with_cap(montage, **options):
    """The simulator's recording with other electrodes on the same head."""
    places = mne.channels.make_standard_montage(montage, head_size=0.09)
    with mock.patch("mne.channels.make_standard_montage", return_value=places):
        brain.make_brain.cache_clear()
        return simulate(eeg=True, **options).raw


def keeping(raw, electrodes):
    return raw.copy().drop_channels(set(raw.copy().pick("eeg").ch_names) - set(electrodes))


def on_montage(raw, like):
    """The recording with its EEG interpolated to the electrodes of `like`, by MNE alone."""
    eeg = raw.copy().pick("eeg").interpolate_to(like.copy().pick("eeg").get_montage(), method="spline", reg=1e-6)
    return raw.copy().pick("meg").add_channels([eeg], force_update_info=True)


def compare_caps(model, caps):
    """`caps` gives a training and a held-out recording by name. The first cap is the model's."""
    synthesizer, own = pipeline("eeg-to-meg", model=str(model)), next(iter(caps.values()))[0]
    ridge = fitted_ridge(own, 0.8)
    for name, (training, held_out) in caps.items():
        mean = at_200_hz(synthesizer(held_out.copy().pick("eeg"), num_draws=8, seed=0))
        mapped = ridge(held_out if training is own else on_montage(held_out, own))
        refitted = mapped if training is own else ridge_pearson(training, held_out, 0.8)
        print(
            f"{name}: mean of 8 draws r {pearson(preprocessed(held_out)[0], mean):.3f}; ridge on the same input "
            f"{mapped:.3f}; ridge fitted on that cap {refitted:.3f}",
            flush=True,
        )


def caps(folder):
    def pair(montage):
        return with_cap(montage, duration=300), with_cap(montage, duration=30, seed=1)

    own = pair("biosemi64")
    trained("eeg2meg-tiny", own[0], folder / "simulated-full")
    subsets = {count: mne.channels.make_standard_montage(f"biosemi{count}").ch_names for count in (32, 16)}
    fewer = {f"{count} of the 64": [keeping(raw, names) for raw in own] for count, names in subsets.items()}
    compare_caps(folder / "simulated-full", {"its own": own, **fewer, "easycap-M10": pair("easycap-M10")})


def real_caps(folder):
    own = sample_halves()
    trained("eeg2meg-tiny", own[0], folder / "real-eeg2meg")
    half = [keeping(raw, raw.copy().pick("eeg").ch_names[1::2]) for raw in own]
    compare_caps(folder / "real-eeg2meg", {"its own": own, "every second electrode": half})


def speed(folder):
    trained("eeg2meg-tiny", sample_halves()[0], folder / "real-eeg2meg")
    synthesizer = pipeline("eeg-to-meg", model=str(folder / "real-eeg2meg"))
    eeg = mne.io.read_raw(SAMPLE, preload=True).pick("eeg")
    synthesizer(eeg.copy().crop(tmax=2))
    for draws in (1, 8):
        wall, cpu = time.perf_counter(), time.process_time()
        synthesizer(eeg, num_draws=draws, seed=0)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"num_draws={draws}: {eeg.times[-1]:.0f} s in {wall:.1f} s ({cpu:.1f} s of CPU)")


if __name__ == "__main__":
    run_parts(__doc__, {"real": real, "speed": speed, "simulated": simulated, "caps": caps, "real-caps": real_caps})
