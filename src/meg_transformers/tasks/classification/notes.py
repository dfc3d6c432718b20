"""What a classifier's report says in words: of the split, of the model, and of what could mislead."""

import sys
from collections.abc import Sequence

import numpy as np

from meg_transformers.models.classifier import ClassifierModel
from meg_transformers.models.classifier.items import Items, LabelledExample
from meg_transformers.tasks.classification.scorer import Scorer

_FEW_UNITS = 20
_SIZES = ("time", "block", "recording", "subject")


def describe_split(items: Items, training: list[LabelledExample], unit: str) -> str:
    """Say what was held out, and how much the model was fitted to."""

    def amount(count: int, examples: Sequence[LabelledExample]) -> str:
        groups = len({getattr(each, unit) for each in examples}) if unit in ("subject", "recording") else 0
        return f"{count:,} {items.level}s" + f" of {groups} {unit}{'s' * (groups > 1)}" * bool(groups)

    scored = amount(len(items), items.examples)
    if not training:
        return f"The scores are of {scored}."
    how = f"Whole {unit}s are held out"
    if unit == "time":
        ends = {each.recording: each.time for each in training}
        of_each = "class" if any(each.time < ends.get(each.recording, 0) for each in items.examples) else "recording"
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
    if model.aligned_decoders:
        kept += "; and for aligned subjects: " + ", ".join(name.replace("_", " ") for name in model.aligned_decoders)
    return f"Inner folds kept these linear decoders: {kept}. The network's share is {model.network_share.item():.0%}."


def cautions_for(scorer: Scorer, has_training: bool, unit: str, classes: int) -> list[str]:
    """Say what could make the score mislead, where whole ones of this `unit` are held out."""
    items, group, cautions = scorer.items, scorer.group, []
    if has_training and _SIZES.index(group) > _SIZES.index(unit):
        cautions.append(
            f"The {group} predicts the label, and each {group} lies on both sides of the split. The score may only "
            f"show that {group}s differ. For one that can be trusted, hold out whole {group}s."
        )
    if not has_training and group == "subject":
        cautions.append(
            "The subject predicts the label, and we cannot tell whether other recordings of these subjects were "
            "trained on. If so, the score may only show that the model knows them again. To check, give its training "
            "data as --training."
        )
    if has_training and unit == "subject" and group != "subject":
        count = len(set(items.groups("subject")))
        cautions.append(f"The interval is that of the held-out subjects ({count}). It leaves out how others differ.")
    if not items.are_numbers and len(np.unique(items.labels)) < classes:
        cautions.append(f"Only {len(np.unique(items.labels))} of the {classes} classes occur in the held-out data.")
    if (count := len(np.unique(scorer.units))) < _FEW_UNITS:
        what = group if group != "time" else "window" if items.level == "frame" else "trial"
        cautions.append(f"The score rests on only {count} held-out {what}s: go by its interval.")
    return cautions
