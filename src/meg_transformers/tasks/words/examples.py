"""The words of a prepared data set, as examples for `Trainer`."""

import math

import numpy as np
import torch

from meg_transformers.data.sampler import Draw, Sampler
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError
from meg_transformers.metrics.words import by_frequency
from meg_transformers.models.batches import as_batch
from meg_transformers.models.megxl import MEGXLForWordDecoding
from meg_transformers.models.megxl.modeling_words import NO_WORD, MEGXLForLinearProbing
from meg_transformers.tasks.masked_tokens.code_cache import (
    Cached,
    CodedExample,
    cache_folder,
    encoded,
    filled_for_workers,
    some_channels,
)
from meg_transformers.tasks.words.groups import stored_groups
from meg_transformers.training.run import Run


class WordGroups:
    """The labels of every group of a prepared data set.

    Attributes:
        groups: Each split's rows.
        vocabulary: The words of all splits, the most frequent first.
    """

    def __init__(self, prepared: PreparedData) -> None:
        self.prepared = prepared
        self.groups = {split: stored_groups(prepared, split) for split in prepared.dataset}
        spoken = [
            (group.recording, start, word)
            for groups in self.groups.values()
            for group in groups
            for start, word in zip(group.starts[group.own], group.words[group.own], strict=True)
        ]
        self.vocabulary = by_frequency(word for *_, word in sorted(spoken))

    def used_sentences(self) -> list[int]:
        """Return the hashes of the sentences that training and validation use."""
        groups = self.groups["train"] + self.groups["validation"]
        return sorted({sentence for group in groups for sentence in group.sentences.tolist()})

    def training_rows(self, fraction: float, seed: int) -> np.ndarray:
        """Choose a share of the training groups. A smaller share is a part of a larger one."""
        count = len(self.groups["train"])
        if not (kept := math.floor(fraction * count + 1e-9)):
            raise InputError(
                f"There are too few words for data_fraction={fraction:g}: training has {count} groups of "
                f"{self.prepared.extractor.words_per_input}, and that share is less than one. Raise it, or add data."
            )
        return np.random.default_rng([seed, 2]).permutation(count)[:kept]

    def codes(self, run: Run, model: MEGXLForWordDecoding, split: str) -> Cached:
        """Return each group's inputs, with codes in place of the signal."""
        groups = self.groups[split]
        return encoded(run, model.megxl.codec, split, lambda row: groups[row].read(), len(groups))

    def examples(
        self,
        run: Run,
        model: MEGXLForWordDecoding,
        split: str,
        rows: np.ndarray | None = None,
        channels: int | None = None,
    ) -> Sampler:
        """Return the run's training examples from `rows`, or else each group of a split once."""
        groups, ids = self.groups[split], {word: index for index, word in enumerate(model.config.vocabulary)}
        stored = self.codes(run, model, split)
        if isinstance(model, MEGXLForLinearProbing):
            stored = _pooled(run, model, split, stored)
        count = len(groups) if rows is None else run.example_count
        chosen = np.arange(len(groups)) if rows is None else rows

        def make(draw: Draw) -> CodedExample:
            group = groups[chosen[draw.item]]
            labels = torch.tensor(np.where(group.own, [ids[word] for word in group.words], NO_WORD))
            example = some_channels(stored[int(chosen[draw.item])], channels, draw.random)
            return {name: x.float() if x.is_floating_point() else x for name, x in example.items()} | {"labels": labels}

        return Sampler(make, len(chosen), count, run.seed, in_passes=True)


def _pooled(run: Run, model: MEGXLForLinearProbing, split: str, codes: Cached) -> Cached:
    """Return the pooled states of a probe's frozen transformer, which are computed once."""

    @torch.no_grad()
    def compute(row: int) -> CodedExample:
        return {"word_features": model.pool(**as_batch(codes[row], model))[0].half().cpu()}

    return filled_for_workers(run, Cached(compute, len(codes), cache_folder(run, model.megxl, "pooled", split)))
