"""A preset as a model and a feature extractor, for a training loop of your own."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from meg_transformers.data.splits import Split, SplitSettings
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.models.provenance import Provenance
from meg_transformers.progress import hiding_progress
from meg_transformers.randomness import seeded
from meg_transformers.recordings.seen import SPLITS
from meg_transformers.recordings.signal import Signal
from meg_transformers.settings import Seed, checked
from meg_transformers.storage import StrPath
from meg_transformers.storage.records import SeenRecording
from meg_transformers.training.fit import Recordings, prepare_for
from meg_transformers.training.recipe import check_options, load_recipe


@dataclass(frozen=True, kw_only=True)
class _NothingHeldOut(SplitSettings):
    usual: SplitSettings

    def apply(self, signals: Sequence[Signal], seen: Sequence[SeenRecording] = ()) -> Split:
        parts = [dict.fromkeys(SPLITS, each.spans[:0]) | {"train": self.usual.usable(each)} for each in signals]
        return Split(parts, "nothing", margins=self.usual.margins)


def from_preset(
    preset: StrPath, data: Any, *, settings: Mapping[str, Any] | None = None, seed: int = 0, **options: Any
) -> tuple[MEGPreTrainedModel, RecordingFeatureExtractor]:
    """Return a preset's untrained model, sized to the data, and its feature extractor, fitted on all of that data.

    The model starts as it would in `train`, and so has seen the data, which `evaluate` will not score. A part
    that `train` would train first, such as MEG-XL's codec, must be given as a folder, in `settings`.

    Args:
        preset: A preset's name, or a folder with a preset's files.
        data: The training data alone, in any form that `train` takes but a prepared data set.
        settings: Changes to the config or the feature extractor, by name.
        seed: The same seed gives the same weights.
        **options: How to read the recordings: the arguments of `Source`.

    Example:
        ```python
        model, extractor = meg_transformers.from_preset("gpt2meg-tiny", raw)
        dataset = extractor.as_dataset(raw, config=model.config)  # for `Trainer`
        ```
    """
    check_options(from_preset, options)
    recipe, seed = load_recipe(preset, settings), checked("seed", seed, Seed)
    recipe.model_class.check_memory(recipe.config)
    recipe = recipe.task.configure(recipe)
    recordings = Recordings(data, options, change_split=lambda usual: _NothingHeldOut(usual.window, usual=usual))
    with tempfile.TemporaryDirectory() as scratch, seeded(seed), hiding_progress(recipe.quiet):
        prepared = prepare_for(recipe, recordings, Path(scratch, "data"), seed)
        torch.manual_seed(seed)
        model = recipe.task.build(recipe, prepared)
        model.provenance = recipe.provenance().then(Provenance(prepared.as_seen())).marked(model)
    model.remember_source(str(recipe.folder), prepared.extractor)
    return model.train(), prepared.extractor
