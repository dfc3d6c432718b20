"""The pipeline `meg-word-decoding`."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from meg_transformers.errors import InputError, check_count, warn
from meg_transformers.progress import track
from meg_transformers.recordings.tables import read_list
from meg_transformers.tasks.pipeline import RecordingPipeline, with_bare_onsets
from meg_transformers.tasks.words.groups import recorded_groups
from meg_transformers.tasks.words.vectors import WordScorer


class WordDecodingPipeline(RecordingPipeline):
    """Rank a vocabulary for each word onset of a recording.

    Call it with a `Raw`, an `Epochs` or a path, and optionally:

    - `events`: a list of onsets in seconds, or anything that `Source` takes. By default the recording's own. Their
      labels never reach the model.
    - `top_k`: how many words to give for each onset; 10 by default.
    - `vocabulary`: the words to choose among, or a text file with one a line. By default the model's own.
    - the other reading options of `Source`.

    It returns a dict for each onset: `onset` (seconds), `label` (the event's own), `words` (the likeliest first) and
    `scores` (their cosines with the prediction, mixed with the linear path's scores if any; not probabilities).

    Example:
        ```python
        print(pipeline("meg-word-decoding", model="word-decoder")(paired, events=[2.0, 2.4])[0]["words"])
        ```
    """

    task_name = "meg-word-decoding"
    model_tasks = ("words",)
    forward_options = ("top_k", "vocabulary")

    def _sanitize_parameters(self, **options: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        reading, ranking, _ = super()._sanitize_parameters(**options)
        check_count("top_k", ranking.get("top_k", 1))
        if "vocabulary" in ranking:
            ranking["vocabulary"] = _read_vocabulary(ranking["vocabulary"])
        return reading, ranking, {}

    def preprocess(self, data: Any, events: Any = None, **options: Any) -> dict[str, Any]:
        """Read the recording and its words."""
        signal = self.feature_extractor.read(data, events=with_bare_onsets(events), **options)
        return {"signal": signal, "words": self.feature_extractor.usable_words(signal)}

    def _forward(self, read: dict[str, Any], top_k: int = 10, vocabulary: list[str] | None = None) -> dict[str, Any]:
        vocabulary = vocabulary or list(self.model.config.vocabulary)
        if not vocabulary:
            raise InputError(
                "This model has no vocabulary, since the authors' files hold none. "
                "Give the words to choose among: --vocabulary FILE (vocabulary=[...])."
            )
        scorer, ranked = WordScorer(self.model, vocabulary), []
        groups = recorded_groups(self.feature_extractor, read["signal"], read["words"], 0)
        if self.model.linear_path is not None and not self.model.linear_path.reads(groups[0].batch()):
            warn(f"The linear path knows other sensors than {read['signal'].name} has, so the network decodes alone.")
        for group in track(groups, "Decoding"):
            for scores in scorer(group.read())["model"][group.own]:
                best = np.argsort(-scores, kind="stable")[:top_k]
                ranked.append({"words": [vocabulary[index] for index in best], "scores": scores[best].tolist()})
        return {"words": read["words"], "ranked": ranked}

    def postprocess(self, found: dict[str, Any]) -> list[dict[str, Any]]:
        """Put each ranking beside its event."""
        events = zip(found["words"].onsets.tolist(), found["words"].texts, found["ranked"], strict=True)
        return [{"onset": round(onset, 6), "label": label} | ranking for onset, label, ranking in events]


def _read_vocabulary(words: Any) -> list[str]:
    if isinstance(words, str | os.PathLike):
        words = read_list(Path(words).expanduser())
    distinct = list(dict.fromkeys(filter(None, (str(word).strip().lower() for word in words))))
    if not distinct:
        raise InputError("The vocabulary is empty. List the words to choose among.")
    return distinct


def as_rows(ranked: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Flatten the pipeline's result: `onset`, `label`, `word_1`, `score_1`, `word_2` and so on."""
    for entry in ranked:
        row = {"onset": entry["onset"], "label": entry["label"]}
        for rank, (word, score) in enumerate(zip(entry["words"], entry["scores"], strict=True), start=1):
            row |= {f"word_{rank}": word, f"score_{rank}": round(score, 4)}
        yield row
