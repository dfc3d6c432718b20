"""Does pre-training a decoder on generated trials help it on real ones?"""

from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from meg_transformers.errors import InputError
from meg_transformers.kernels import find_device
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import inside, subtract
from meg_transformers.reports.style import BASELINE, GENERATED, REAL
from meg_transformers.storage import read_or_make
from meg_transformers.studies.common.forecasting import Candidate, study_model
from meg_transformers.studies.common.frame import Outcome, Study
from meg_transformers.studies.common.linear_decoder import LabelledTensors, accuracy, fit_decoder, make_decoder

_TRIAL_SECONDS = 0.5
_Set = tuple[np.ndarray, np.ndarray]


def run(study: Study) -> Outcome:
    """For each of `seeds`, pre-train on so many generated `trials` a condition, then fine-tune on `real_trials`."""
    counts, real_count = study.setting("trials", [20, 40, 60]), study.setting("real_trials", 20)
    seeds, epochs = study.setting("seeds", 5), study.setting("epochs", 60)
    if min(*counts, real_count) < 5 or min(seeds, epochs) < 1:
        raise InputError(
            "A split of 4 to 1 needs at least 5 trials a condition, and seeds and epochs must be 1 or more."
        )
    # A weak response, since a decoder that is perfect from the start has nothing to gain.
    candidate = study_model(study, study.sources(subjects=2, snr=0.4))

    @cache
    def sets() -> dict[str, _Set]:
        return _real_trials(candidate) | {"generated": _generated_trials(candidate, max(counts))}

    results = [
        study.step(
            f"the decoders of seed {seed}", partial(lambda s: _decoders(sets(), counts, real_count, epochs, s), seed)
        )
        for seed in range(study.seed, study.seed + seeds)
    ]
    rows: list[dict[str, Any]] = []
    for name, scores in results[0]["scores"].items():
        rows.append({"training_data": name})
        for key in scores:
            values = [result["scores"][name][key] for result in results]
            rows[-1] |= {key: np.mean(values), f"{key}_sd": np.std(values, ddof=1) if seeds > 1 else None}

    def draw(figure: Figure) -> None:
        axis, (real, *generated) = figure.subplots(), rows
        axis.axhline(100 * real["test"], color=REAL, label="original trials alone")
        spread = real["test_sd"] or 0
        axis.axhspan(100 * (real["test"] - spread), 100 * (real["test"] + spread), color=REAL, alpha=0.15, linewidth=0)
        for key, style, label in (
            ("zero_shot_test", "o--", "generated alone"),
            ("test", "o-", "generated, then original"),
        ):
            means, spreads = ([100 * (row[name] or 0) for row in generated] for name in (key, f"{key}_sd"))
            axis.errorbar(counts, means, spreads, fmt=style, color=GENERATED, capsize=3, label=label)
        axis.axhline(100 * results[0]["chance"], color=BASELINE, linestyle=":", label="chance")
        axis.set(
            xlabel="Generated trials a condition",
            ylabel="Accuracy on original test trials (%)",
            xticks=counts,
            ylim=(0, 102),
        )
        axis.legend(frameon=False)

    caption = (
        f"Accuracy as mean and standard deviation over {seeds} seeds; chance is {results[0]['chance']:.3g}. Validation "
        f"and the {results[0]['test_trials']} test trials are real ones that the forecaster was not trained on."
    )
    return Outcome(rows, draw, caption)


def _cut(candidate: Candidate, signal: Signal, spans: np.ndarray) -> _Set:
    """Return the trials within `spans` in z units, and their classes."""
    extractor, length = candidate.extractor, round(_TRIAL_SECONDS * signal.sfreq)
    names, subject = extractor.condition_names[1:], extractor.scored_subject_id(signal)
    onsets = signal.events.to_samples(signal.sfreq, 0)[0]
    events = zip(onsets, signal.events.labels, inside(onsets, spans, length), strict=True)
    kept = [(onset, names.index(label)) for onset, label, fits in events if fits and label in names]
    trials = [extractor.scale(signal.read(onset, onset + length), subject) for onset, _ in kept]
    return np.array(trials, np.float32).reshape(-1, len(signal.sensors), length), np.array([k for _, k in kept], int)


def _real_trials(candidate: Candidate) -> dict[str, _Set]:
    """Return the first subject's trials from the forecaster's three splits."""
    if not candidate.model.conditioner.num_stimuli or len(candidate.extractor.condition_names) < 3:
        raise InputError("The study needs a conditional model, such as gpt2meg, that knows two conditions or more.")
    parts = [part for part in candidate.parts if part.signal.subject == candidate.signals[0].subject]
    spans = {
        "training": [part.trained for part in parts],
        "validation": [subtract(part.unseen, part.scored) for part in parts],
        "test": [part.scored for part in parts],
    }
    sets = {}
    for name, split_spans in spans.items():
        trials, classes = zip(
            *(_cut(candidate, part.signal, each) for part, each in zip(parts, split_spans, strict=True)), strict=True
        )
        sets[name] = np.concatenate(trials), np.concatenate(classes)
        if not len(sets[name][1]):
            raise InputError(
                f"The first subject has no whole trial in the forecaster's {name} split. Give the recordings that the "
                "model was trained from, split by time, and long enough for all three splits."
            )
    return sets


def _generated_trials(candidate: Candidate, count: int) -> _Set:
    """Generate `count` trials of each condition in a balanced, shuffled schedule, once for all seeds."""

    def make(path: Path) -> None:
        random, real = np.random.default_rng(candidate.study.seed), candidate.signals[0]
        labels = random.permutation(np.repeat(candidate.extractor.condition_names[1:], count)).tolist()
        duration = np.median(real.events.durations) or candidate.extractor.stimulus_duration
        onsets = 0.5 + (duration + 0.5) * np.arange(len(labels))
        generated = candidate.generate(
            real, onsets[-1] + 1, Events.create(onsets, np.full(len(labels), duration), labels)
        )
        np.savez(path, *_cut(candidate, generated, generated.spans))

    path = candidate.study.folder / "generated-trials.npz"
    trials, classes = read_or_make(path, lambda path: list(np.load(path).values()), make)
    return trials, classes


def _decoders(sets: dict[str, _Set], counts: list[int], real_count: int, epochs: int, seed: int) -> dict[str, Any]:
    random, device = np.random.default_rng(seed), find_device()
    torch.manual_seed(seed)
    classes = int(sets["generated"][1].max()) + 1

    def draw(name: str, *sizes: int) -> list[_Set]:
        """Draw sets that share no trial, with so many trials of each class, as far as there are any."""
        trials, labels = sets[name]
        shuffled = [random.permutation(np.flatnonzero(labels == k)) for k in range(classes)]
        edges = np.cumsum([0, *sizes])
        picks = [np.concatenate([class_rows[a:b] for class_rows in shuffled]) for a, b in pairwise(edges)]
        return [(trials[pick], labels[pick]) for pick in picks]

    def standardised(reference: _Set, *others: _Set) -> list[LabelledTensors]:
        mean, spread = reference[0].mean((0, 2), keepdims=True), reference[0].std((0, 2), keepdims=True)
        return [
            (torch.tensor((x - mean) / spread, device=device), torch.tensor(y, device=device))
            for x, y in (reference, *others)
        ]

    def new_decoder(training: LabelledTensors, validation: LabelledTensors) -> torch.nn.Module:
        decoder = make_decoder(training[0].shape[1], training[0].shape[2], classes).to(device)
        fit_decoder(decoder, training, validation, epochs)
        return decoder

    held = real_count // 5
    training, validation, test = standardised(
        *draw("training", real_count - held), *draw("validation", held), sets["test"]
    )
    decoder = new_decoder(training, validation)
    scores = {f"real ({real_count})": {"validation": accuracy(decoder, validation), "test": accuracy(decoder, test)}}
    for count in counts:
        own_training, own_validation = standardised(*draw("generated", count - count // 5, count // 5))
        decoder = new_decoder(own_training, own_validation)
        before = {"own_validation": own_validation, "zero_shot_validation": validation, "zero_shot_test": test}
        accuracies = {name: accuracy(decoder, trials) for name, trials in before.items()}
        fit_decoder(decoder, training, validation, epochs)
        scores[f"generated ({count})"] = accuracies | {
            "validation": accuracy(decoder, validation),
            "test": accuracy(decoder, test),
        }
    return {"scores": scores, "chance": 1 / classes, "test_trials": len(test[1])}
