"""Add an architecture and a task from outside the package: predict each channel from the others.

python examples/new_task.py RECORDING OUTPUT
"""

import sys
import tempfile
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from huggingface_hub.dataclasses import strict

import meg_transformers
from meg_transformers.data.sampler import Sampler, Windows
from meg_transformers.metrics.scores import beside_baseline
from meg_transformers.models.architecture import Architecture
from meg_transformers.models.base import MEGConfig, MEGPreTrainedModel
from meg_transformers.models.batches import as_batch
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor
from meg_transformers.recordings.spans import blocks
from meg_transformers.reports.report import Report
from meg_transformers.settings import Count
from meg_transformers.training.task import Task, TrainingSettings
from meg_transformers.training.trained import Trained


@strict
class MixerConfig(MEGConfig):
    model_type = "mixer"
    num_channels: int = 2


class MixerModel(MEGPreTrainedModel):
    config_class, task, main_input_name = MixerConfig, "filling", "input_values"

    def __init__(self, config):
        super().__init__(config)
        self.mix = torch.nn.Linear(config.num_channels, config.num_channels, bias=False)
        self.post_init()

    def forward(self, input_values, return_loss=True):
        weight = self.mix(torch.eye(self.config.num_channels).to(input_values)).T  # a call, so that adapters count
        others = weight - weight.diag().diag()
        return {"loss": (others @ input_values - input_values).square().mean()}


@dataclass(kw_only=True, eq=False, repr=False)
class MixerFeatureExtractor(RecordingFeatureExtractor):
    scale: np.ndarray | None = None  # fields are saved with the model

    def fit_signals(self, signals):
        super().fit_signals(signals)
        first = self.align_channels(signals[0])
        self.scale = first.read(*first.spans[0]).std(axis=1, keepdims=True)

    def inputs(self, signal, values):
        return {"input_values": values / self.scale}

    def encode_signal(self, signal):
        for start, stop in blocks(signal.spans, 500):
            yield start, stop, self.inputs(signal, signal.read(start, stop))

    def config_settings(self):
        return {"num_channels": len(self.fitted_sensors)}


class FillingSettings(TrainingSettings):
    window: Count = 50


class Filling(Task):
    name, settings = "filling", FillingSettings
    headline: ClassVar = {"error": "Held-out squared error"}

    def split(self, recipe, seed):
        return recipe.split(FillingSettings.of(recipe.arguments).window, seed)

    def fit(self, run):
        data, length = run.data, FillingSettings.of(run.recipe.arguments).window

        def examples(split, count):
            windows = Windows(data.spans(split), length)
            return Sampler(lambda draw: data.read(split, *windows[draw.item]), len(windows), count, run.seed)

        model = run.fit(run.model, examples("train", run.example_count), examples("validation", 16))
        return Trained(model, data.extractor)

    @torch.no_grad()
    def score(self, model, unseen, settings):
        pieces = list(unseen.stretches(25, most=20))
        errors = [model(**as_batch(piece, model))["loss"].item() for piece in pieces]
        powers = [np.square(piece["input_values"]).mean() for piece in pieces]
        score = beside_baseline("error", "Squared error", "In variances", "lower", errors, powers, "guessing zero")
        return Report("Filling in channels", [score], unseen.notes)


def main(data, output):
    meg_transformers.register(Architecture(MixerConfig, (MixerModel,), MixerFeatureExtractor), Filling())
    with tempfile.TemporaryDirectory() as preset:  # a folder without weights is a preset
        MixerConfig().save_pretrained(preset)
        MixerFeatureExtractor().save_pretrained(preset)
        settings = {"learning_rate": 0.02, "eval_steps": 50, "window": 40}
        return meg_transformers.train(preset, data, output, max_steps=100, settings=settings)


if __name__ == "__main__":
    print(*main(*sys.argv[1:]).scores)
