"""What a model says when it is given a recording in place of tensors."""

from pathlib import Path

import mne
from transformers import BatchFeature

from meg_transformers.errors import InputError

_RECORDINGS = (mne.io.BaseRaw, mne.BaseEpochs, mne.Evoked, Path)


def refuse_recordings(first: object = None, *others: object) -> None:
    """Refuse arguments of which one is a recording, or the first is a file's name or all of an extractor's output."""
    if isinstance(first, BatchFeature):
        raise InputError("Unpack what the feature extractor gives: model(**inputs).")
    if isinstance(first, str) or any(isinstance(each, _RECORDINGS) for each in (first, *others)):
        raise InputError(
            "A model takes tensors, not a recording. Use its feature extractor first: "
            'model(**AutoFeatureExtractor.from_pretrained(folder)(raw, return_tensors="pt")). '
            "Or let pipeline(model=folder)(raw) do both."
        )
