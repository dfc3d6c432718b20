"""What a classifier's report says in words: of the split, of the model, and of what could mislead."""

import sys
from collections.abc import Sequence

import numpy as np

from meg_transformers.metrics.labels import estimate
from meg_transformers.models.classifier import ClassifierModel
from meg_transformers.models.classifier.items import Items, LabelledExample, balanced_weights
from meg_transformers.tasks.classification.examples import in_order
from meg_transformers.tasks.classification.scorer import Scorer
from meg_transformers.tasks.classification.splits import confound_note, is_confounded

_FEW_UNITS = 20


def describe_split(items: Items, training: list[LabelledExample], unit: str) -> str:
    """Say what was held out, and how much the model was fitted to."""

    def amount(count: int, examples: Sequence[LabelledExample]) -> str:
        groups = len({getattr(each, unit) for each in examples}) if unit != "time" else 0
        return f"{count:,} {items.level}s" + f" of {groups} {unit}{'s' * (groups > 1)}" * bool(groups)

    scored = amount(len(items), items.examples)
    if not training:
        return f"The scores are of {scored}."
    how = f"Whole {unit}s are held out"
    if unit == "time":
        ends = {each.recording: each.start for each in training}
        of_each = "class" if any(each.start < ends.get(each.recording, 0) for each in items.examples) else "recording"
        how = (
            f"The last {items.level}s of each {of_each} are held out, and neighbours that may overlap them are dropped"
        )
    fitted = amount(len(Items.of(training, items.level, sys.maxsize)), training)
    return f"{how}: the model was fitted to {fitted}, and is scored on {scored}."


def describe_parts(model: ClassifierModel) -> str:
    """Say which parts the model kept."""
    if not model.decoders:
        return "The model is its network alone."
    kept = ", ".join(name.replace("_", " ") for name in model.decoders)
    return f"Inner folds kept these linear decoders: {kept}. The network's share is {model.network_share.item():.0%}."


def _score_of_identity(scorer: Scorer, fitted: Items, group: str) -> float | None:
    """Return the score of knowing only each item's `subject` or `recording`, if its whole interval beats chance."""
    known, asked, weights = fitted.groups(group), scorer.items.groups(group), balanced_weights(fitted.labels)

    def usual(rows: np.ndarray) -> float:
        labels = fitted.labels[rows]
        return float(labels.mean() if fitted.are_numbers else np.bincount(labels, weights[rows]).argmax())

    guesses = {name: usual(known == name if name in known else np.ones(len(known), bool)) for name in np.unique(asked)}
    identity = estimate(scorer.measure, scorer.items.labels, np.array([guesses[name] for name in asked]), scorer.units)
    return identity.value if len(guesses) > 1 and identity.interval and identity.interval[0] > scorer.chance else None


def cautions_for(scorer: Scorer, fitted: Items | None, unit: str, classes: int) -> list[str]:
    """Say what could make the score mislead."""
    items, cautions, training = scorer.items, [], fitted.examples if fitted else []
    examples = in_order([*training, *items.examples])
    labels = np.stack([each.labels for each in examples])
    shared = {"time": ("subject", "recording"), "recording": ("subject",), "subject": ()}[unit] if training else ()
    confounds = [name for name in shared if is_confounded(labels, np.array([getattr(each, name) for each in examples]))]
    if confounds:
        cautions.append(confound_note(confounds[0]))
    elif fitted and shared and not scorer.group:
        if items.level == "trial" and np.mean(labels[1:] != labels[:-1]) < 0.1 * (1 - scorer.chance):
            cautions.append(
                "The labels come in long blocks, or the trials are sorted by them. Slow drifts can then pass for an "
                "effect."
            )
        for name in shared:
            if (value := _score_of_identity(scorer, fitted, name)) is not None:
                cautions.append(
                    f"The labels differ between {name}s, which lie on both sides of the split: knowing only the {name} "
                    f"scores {value:.2f}. Compare with that rather than with chance, or use split={name}."
                )
                break
    if not training and scorer.group == "subject":
        cautions.append(
            "Each subject has one label, and we cannot tell whether training has seen these subjects. If it has, the "
            "score may only show that the model knows them again. To check, give its training data as --training."
        )
    if training and unit == "subject" and not scorer.group:
        count = len(set(items.groups("subject")))
        cautions.append(f"The interval is that of the held-out subjects ({count}). It leaves out how others differ.")
    if not items.are_numbers and len(np.unique(items.labels)) < classes:
        cautions.append(f"Only {len(np.unique(items.labels))} of the {classes} classes occur in the held-out data.")
    if (count := len(np.unique(scorer.units))) < _FEW_UNITS:
        what = scorer.group or ("window" if items.level == "frame" else "trial")
        cautions.append(f"The score rests on only {count} held-out {what}s: go by its interval.")
    return cautions
