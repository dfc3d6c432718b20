"""The pipeline `meg-classification`."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import mne
import numpy as np
import torch

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.models.classifier import ClassifierFeatureExtractor
from meg_transformers.models.classifier.adaptation import adapt
from meg_transformers.models.classifier.items import Inputs, LabelledExample, run_on
from meg_transformers.models.provenance import Provenance
from meg_transformers.randomness import keeping_random_state
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.finding import find_recordings, only_one
from meg_transformers.recordings.seen import record_run, wholly_trained
from meg_transformers.settings import checked
from meg_transformers.tasks.classification.examples import adaptation_examples, window_examples
from meg_transformers.tasks.pipeline import RecordingPipeline, with_bare_onsets


class ClassificationPipeline(RecordingPipeline):
    """Give a class or a number for each trial, for each frame, or for a whole recording, as the model was trained to.

    Call it with a `Raw`, an `Epochs` or a path, and optionally:

    - `events`: for trials of a continuous recording, a list of onsets in seconds, or anything that `Source` takes. By
      default the recording's own. Their labels never reach the model.
    - `all_scores`: also give `scores`, a dict of every class's probability.
    - the other reading options of `Source`.

    It returns a list of dicts: `label` is the likeliest class, and `score` its probability if all classes were equally
    frequent. For a number, `label` is its name and `score` its value. An epoch's result has its row in
    `epochs.events` as `epoch`; one with bad data has none. Frames, and the trials of a continuous recording, have their
    `onset` in seconds.

    Example:
        ```python
        print(pipeline("meg-classification", model="classifier")(epochs)[0])
        ```
    """

    task_name = "meg-classification"
    model_tasks = ("classification",)
    forward_options = ("all_scores",)

    def preprocess(self, data: Any, events: Any = None, **options: Any) -> dict[str, Any]:
        """Read the recording, and find its examples."""
        if not isinstance(extractor := self.feature_extractor, ClassifierFeatureExtractor):
            return self._backbone_examples(data, options)
        source = only_one(find_recordings(data, events=with_bare_onsets(events), **options))
        signal, windows = extractor.read(source)
        onsets, frames, epochs = None, None, None
        if extractor.level == "frame":
            offsets = np.arange(windows.labels.shape[1]) - self.model.config.context_length
            frames = (offsets >= 0) & (offsets < np.diff(windows.spans))
            onsets = (windows.spans[:, :1] + offsets)[frames] / signal.sfreq
        elif extractor.level == "trial" and not signal.epoched:
            onsets = signal.events.onsets[windows.events]
        elif extractor.level == "trial":
            epochs = source.epoch_numbers(len(signal.events))[windows.events].tolist()
        places = {"epoch": epochs} if epochs else {} if onsets is None else {"onset": onsets.round(6).tolist()}
        examples = window_examples(extractor, signal, windows)
        if extractor.level == "trial" and (subjects := source.epoch_subjects()) is not None:
            names = subjects[windows.events].tolist()
            examples = [replace(each, subject=name) for each, name in zip(examples, names, strict=True)]
        adapted = [entry["name"] or "no name" for entry in self.model.config.subject_fits if entry["adapted"]]
        if adapted and all(self.model.subject_fit(each.subject) is None for each in examples):
            names = listing(dict.fromkeys(each.subject or "no name" for each in examples), 4)
            warn(f"The model was adapted to {listing(adapted, 4)}, not to {names}. Name one person alike.")
        return {"examples": examples, "places": places, "frames": frames}

    @keeping_random_state()
    def adapt(self, data: object, use_labels: bool = False, **options: object) -> Self:
        """Adapt the model to each subject in `data`, and return the pipeline. Save or push it to keep that.

        Later calls use a subject's own parts wherever their name is the same. Unnamed data counts as one subject.

        Args:
            data: Trials in any form that `train` takes. They should hold all classes about as often as training did.
            use_labels: Also learn from their labels, which are read as in training.
            **options: The reading options of `Source`.
        """
        if not isinstance(extractor := self.feature_extractor, ClassifierFeatureExtractor):
            raise InputError("This classifier has no linear part, and so cannot be adapted. Train it further.")
        sources = extractor.find(data, **options) if use_labels else extractor.find_unlabelled(data, **options)
        with tempfile.TemporaryDirectory() as scratch:
            signals = preprocess_all(sources, extractor.preprocessing, Path(scratch))
            examples = adaptation_examples(extractor, list(map(extractor.align_channels, signals)), use_labels)
            before = self.model.provenance.checked(self.model)
            adapt(self.model, examples)
            seen = record_run(list(map(wholly_trained, signals)), [signal.sketch for signal in signals])
        self.model.provenance = before.then(Provenance(seen)).marked(self.model)
        return self

    def _backbone_examples(self, data: Any, options: dict[str, Any]) -> dict[str, Any]:
        """Return the examples for a head that a plain `Trainer` has trained: epochs, as its backbone reads them."""
        source = only_one(self.feature_extractor.find(data, **options | {"events": "none"}))
        inputs = self.feature_extractor(source) if isinstance(source.open(), mne.BaseEpochs) else {}
        if not inputs or (count := len(next(iter(inputs.values())))) != len(source.epochs()):
            raise InputError(
                "This classifier has its backbone's feature extractor, so it needs Epochs of one window each."
            )
        whole = np.flatnonzero(self.feature_extractor.load(source).whole_epochs())
        rows = [{name: value[row] for name, value in inputs.items()} for row in whole]
        examples = [LabelledExample(row.copy, np.zeros(()), 0, "", 0) for row in rows]
        return {"examples": examples, "places": {"epoch": source.epoch_numbers(count)[whole].tolist()}, "frames": None}

    def _forward(self, read: dict[str, Any], all_scores: bool = False) -> dict[str, Any]:
        checked("all_scores", all_scores, bool)

        def compute(inputs: Inputs, subject: str) -> torch.Tensor:
            return self.model(**inputs, subject=subject, return_dict=True).logits

        logits = run_on(read["examples"], self.model, compute)
        if self.model.config.label_level == "recording":
            logits = logits.mean(0, keepdim=True)
        elif read["frames"] is not None:
            logits = logits[torch.from_numpy(read["frames"])]
        return {"logits": logits, "places": read["places"], "all_scores": all_scores}

    def postprocess(self, found: dict[str, Any]) -> list[dict[str, Any]]:
        """Name each example's likeliest class."""
        config, results = self.model.config, []
        names = [config.id2label[index] for index in range(config.num_labels)]
        for index, row in enumerate(
            (found["logits"] if config.predicts_numbers else found["logits"].softmax(1)).tolist()
        ):
            result = {name: places[index] for name, places in found["places"].items()}
            every = {"scores": dict(zip(names, row, strict=True))} if found["all_scores"] else {}
            results.append({**result, "label": names[row.index(max(row))], "score": max(row), **every})
        return results

    def rows(self, data: Any, all_scores: bool = False, **reading: Any) -> Iterator[dict[str, Any]]:
        """Classify all recordings in `data`, and yield the rows of the table that `classify` writes."""
        sources = find_recordings(data, **reading)
        namesakes = Counter(source.name for source in sources)
        for source in sources:
            name = source.path.as_posix() if source.path and namesakes[source.name] > 1 else source.name
            pooled = source.epoch_subjects()
            for result in self(source, all_scores=all_scores):
                subject = (
                    source.subject_name
                    if pooled is None
                    else str(pooled[result["epoch"]])
                    if "epoch" in result
                    else None
                )
                row: dict[str, Any] = {"recording": name, "subject": subject, "epoch": result.get("epoch")}
                row |= {
                    "onset": result.get("onset"),
                    "label": result["label"],
                    "score": float(f"{result['score']:.6g}"),
                }
                yield row | {f"score_{label}": float(f"{x:.6g}") for label, x in result.get("scores", {}).items()}
