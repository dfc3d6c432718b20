"""What the MEG-XL studies share: their presets, their data and their pre-training runs."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from meg_transformers.errors import InputError, unknown_name
from meg_transformers.storage.records import TrainingRecord
from meg_transformers.studies.common.frame import Study
from meg_transformers.training.recipe import load_recipe

_SUFFIXES = {"tiny": "-tiny", "paper": ""}


@dataclass
class Plan:
    """The settings that the studies share: `size` (`tiny` or `paper`), `pretraining_data` and `simulated_seconds`."""

    study: Study

    def __post_init__(self) -> None:
        self.size = self.study.setting("size", "tiny")
        if self.size not in _SUFFIXES:
            raise unknown_name("size", self.size, _SUFFIXES)
        self.preset, self.word_preset = (name + _SUFFIXES[self.size] for name in ("megxl", "megxl-words"))
        self.duration = self.study.setting("simulated_seconds", 1200.0 if self.size == "tiny" else 3600.0)
        self._pretraining_data = self.study.setting("pretraining_data", "")

    @property
    def data(self) -> Any:
        """The user's recordings, or else one simulated listener."""
        return self.study.data or [self.study.simulated("words", duration=self.duration)]

    @property
    def caveat(self) -> str:
        """What a caption must add about the data of pre-training."""
        shared = self.study.data and not self._pretraining_data and self.study.model is None
        return " Pre-training used the same recordings, without their labels; see pretraining_data." if shared else ""

    def pretrain(self, name: str, **settings: Any) -> Path:
        """Pre-train on `pretraining_data`; or else on the user's data, or on other simulated sessions."""
        study = self.study
        data = self._pretraining_data or study.data
        data = data or study.simulated("words", 4, duration=self.duration / 5, seed=study.seed + 1)
        return study.train(name, self.preset, data, **settings)

    def pretrain_contexts(self, contexts: list[float]) -> dict[float, Path]:
        """Pre-train one model for each context, with one codec and the same seconds of signal in a step."""
        if not contexts or not all(isinstance(seconds, int | float) and seconds > 0 for seconds in contexts):
            raise InputError(f"contexts is a list of seconds, such as [3, 30, 150]; got {contexts}.")
        batch = load_recipe(self.preset).arguments["per_device_train_batch_size"]
        folders: dict[float, Path] = {}
        for seconds in sorted(set(contexts), reverse=True):
            settings = {"per_device_train_batch_size": round(batch * max(contexts) / seconds)}
            settings |= {"codec": str(folders[max(contexts)])} if folders else {}
            folders[seconds] = self.pretrain(f"context-{seconds:g}", context_seconds=seconds, **settings)
        return dict(sorted(folders.items()))

    def decode(self, name: str, **settings: Any) -> dict[str, Any]:
        """Train a word decoder, and give its `training_words` and the accuracies over the 50 commonest words.

        They are the model's `accuracy`, that of its `network` alone, the `linear_decoder`'s, and `chance`.
        """
        folder = self.study.train(name, self.word_preset, self.data, cache=str(self.study.folder / "cache"), **settings)
        record = TrainingRecord.read(folder)
        accuracy, accuracies = record.scores[0].value, record.details["accuracies"]
        return {
            "training_words": record.details["training_words"],
            "accuracy": accuracy,
            "network": accuracies.get("network", accuracy),
            "linear_decoder": accuracies.get("linear", math.nan),
            "chance": accuracies["chance"],
        }
