"""The tiny generators side by side on real data: held-out loss in one unit, and the two-sample test.

python benchmarks/generators.py [sample motor trials bursts cohort likeness] [--output DIR]
"""

import os

import mne
import numpy as np
from cohorts import REPORTED, motor_runs
from common import LABELLED, SAMPLE, over_people, run_parts, trained
from scipy.stats import skew
from transformers import pipeline

import meg_transformers
from meg_transformers.evaluation.checks.decoding import add_two_sample
from meg_transformers.evaluation.compare import read_pair
from meg_transformers.recordings.spans import as_spans
from meg_transformers.reports.report import Report
from meg_transformers.tasks.forecasting.forecasts import signal_stretch

PRESETS = os.environ.get("PRESETS", "ar wavenet-tiny gpt2meg-tiny jointmeg-tiny").split()
# At its defaults, AR overfits the short recording, and diverges on the band-limited trials.
AR_SETTINGS = {"sample": {"order": 32}, "trials": {"ridge": 1e-4}}
WARM_UP = 48  # samples of each span that no loss counts


def two_sample(first, second, extractor, options):
    pair = read_pair(first, second, channel_type=extractor.channel_type, line_freq=options.get("line_freq"))[0]
    add_two_sample(report := Report(""), pair)
    return report.scores[0].value or np.nan


def joined(data):
    return mne.concatenate_raws([each.copy() for each in data]) if isinstance(data, list) else data


def measures(generator, subject, training, held_out, reference, options):
    """Return the loss in nats a sample of each standardised channel, and the two-sample test with its ceiling.

    The ceiling is the training data's own result, since no generator can be closer to the held-out data than that.
    """
    extractor, options = generator.feature_extractor, options | {"subject": subject}
    signal = extractor.load(held_out, **options)
    spans = as_spans(signal.spans + np.array([WARM_UP, 0]))
    times = np.concatenate([np.arange(*span) for span in spans])
    unit = np.log(extractor.scale(signal.read(), extractor.subject_id(subject))[:, times].std(1)).mean()
    found = {"loss": generator.score(held_out, **options).get_data()[:, times].mean() - unit}
    if generator.model.config.model_type == "jointmeg":  # these are without the blinks, which it models apart
        scorer, timeline = generator.model.scorer(None), extractor.timeline(signal)
        scores = [scorer(signal_stretch(extractor, signal, timeline, *span, WARM_UP)) for span in signal.spans.tolist()]
        found |= {name: np.mean([each[name]["loss"] for each in scores]) - unit for name in ("model", "ar", "core")}
    conditional = generator.model.conditional
    if isinstance(reference, mne.BaseEpochs) and conditional:
        made = generator.epochs(like=reference, subject=subject, seed=0)
    elif isinstance(reference, mne.BaseEpochs):
        raw = generator(duration=1.5 * len(reference) + 1, subject=subject, seed=0).resample(reference.info["sfreq"])
        events = mne.make_fixed_length_events(raw, start=0.5, duration=1.5)[: len(reference)]
        made = mne.Epochs(raw, events, tmin=0, tmax=np.ptp(reference.times), baseline=None, preload=True).shift_time(
            reference.tmin
        )
        if reference.baseline is not None:
            made.apply_baseline(reference.baseline)
    else:
        made = generator(
            duration=reference.duration, events=reference if conditional else None, subject=subject, seed=0
        )
    ceiling = two_sample(held_out, joined(training), extractor, options)
    return found | {"two_sample": two_sample(reference, made, extractor, options), "ceiling": ceiling}


def table(output, name, training, held_out, reference=None, settings=None, **options):
    """`training` and `held_out` are dicts by subject. The two-sample test meets the `reference`, or else `held_out`."""
    for preset in PRESETS:
        changes = {"disable_tqdm": True} | (settings or {}) | (AR_SETTINGS.get(name, {}) if preset == "ar" else {})
        trained(preset, training, folder := output / f"{name}-{preset}", settings=changes, **options)
        generator = pipeline("meg-generation", model=str(folder))
        rows = [
            measures(generator, who, training[who], each, each if reference is None else reference, options)
            for who, each in held_out.items()
        ]
        print(preset, ", ".join(f"{key} {np.mean([row[key] for row in rows]):.3f}" for key in rows[0]), flush=True)


def sample(output):
    """Five seconds are too few for the two-sample test, so that meets the whole recording."""
    raw = mne.io.read_raw(SAMPLE, preload=True).del_proj()
    table(output, "sample", {"a": raw.copy().crop(0, 19)}, {"a": raw.copy().crop(19.2)}, raw)


def motor(output):
    *earlier, last = (mne.io.read_raw(path, preload=True) for path in sorted((LABELLED / "motor").glob("*.edf")))
    table(output, "motor", {"a": earlier}, {"a": last}, line_freq=60)


def trials(output):
    epochs = mne.read_epochs(LABELLED / "trials-epo.fif")
    table(output, "trials", {"a": epochs[:114]}, {"a": epochs[115:]})


def bursts(output):
    """The trials are sorted by their label and do not overlap, so every fourth is held out."""
    people = {path.name[:-8]: mne.read_epochs(path) for path in sorted((LABELLED / "bursts").glob("*-epo.fif"))}
    sides = [
        {who: each[(np.arange(len(each)) % 4 == 0) == side] for who, each in people.items()} for side in (False, True)
    ]
    table(output, "bursts", *sides, settings={"channel_type": "misc"})


def cohort(output):
    """For each of twelve people, two runs train and the third is held out."""
    for preset, settings in {"ar": {"order": 32}, "jointmeg-tiny": {}}.items():
        rows = []
        for person in REPORTED:
            *earlier, last = motor_runs(person)
            trained(preset, {person: earlier}, folder := output / f"{person}-{preset}", settings=settings)
            rows.append(measures(pipeline("meg-generation", model=str(folder)), person, earlier, last, last, {}))
        print(preset, *(f"{key} {over_people([row[key] for row in rows])}" for key in rows[0]), sep="\n  ", flush=True)


def likeness(output, people=REPORTED[::2]):
    """Rollouts beside a person's three training runs, with and without their blinks."""
    rows = []
    for person in people:
        trained("jointmeg-tiny", runs := motor_runs(person), folder := output / f"{person}-all")
        generator, real = pipeline("meg-generation", model=str(folder)), joined(runs)
        extractor = generator.feature_extractor
        made, bare = (generator(duration=real.duration, events=real, seed=0, artefacts=on) for on in (True, False))
        metrics = meg_transformers.compare(real, made, training=runs)
        sides = {"real": extractor.preprocess(real), "generated": made, "without artefacts": bare}
        row = {f"skewness at Fp1, {name}": skew(raw.get_data("Fp1")[0]) for name, raw in sides.items()}
        row |= {"two_sample": metrics["two_sample"]["value"], "without": two_sample(real, bare, extractor, {})}
        rows.append(row)
        notes = {name: count for name, count in made.annotations.count().items() if "/" in name}
        print(person, np.round(list(row.values()), 2), notes, "replay:", metrics["replay"]["verdict"], flush=True)
    print(*(f"{key}: {over_people([row[key] for row in rows], 2)}" for key in rows[0]), sep="\n")


if __name__ == "__main__":
    run_parts(__doc__, {each.__name__: each for each in (sample, motor, trials, bursts, cohort, likeness)})
