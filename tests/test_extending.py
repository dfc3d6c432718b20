"""An architecture and a task from outside the package, added after its import."""

import runpy
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from huggingface_hub.dataclasses import strict
from small_data import small_raw
from transformers import AutoFeatureExtractor, AutoModel, pipeline
from transformers.modeling_outputs import BaseModelOutput

import meg_transformers
from meg_transformers import InputError
from meg_transformers.models.architecture import ARCHITECTURES, Architecture
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.training.recipe import load_recipe
from meg_transformers.training.task import TASKS


@pytest.fixture
def example():
    yield runpy.run_path(str(Path(__file__).parents[1] / "examples/new_task.py"))
    del ARCHITECTURES["mixer"], TASKS["filling"]


def test_they_are_trained_saved_loaded_and_evaluated(example, tmp_path):
    raw = small_raw(labels=())
    (score,) = example["main"](raw, tmp_path / "run").scores
    assert score.value < 0.75 * score.baseline and f"{score.value:.3f} |" in (tmp_path / "run/README.md").read_text()
    assert type(AutoModel.from_pretrained(tmp_path / "run")) is example["MixerModel"]
    assert AutoFeatureExtractor.from_pretrained(tmp_path / "run").scale.shape == (12, 1)
    found = meg_transformers.evaluate(tmp_path / "run", raw, output=tmp_path / "report")["error"]
    assert found["verdict"] == "beats baseline" and found["value"] == pytest.approx(score.value)

    raw = small_raw(labels=(), seed=1)
    for index, channel in enumerate(raw._data):  # channels that no longer move together
        channel[:] = np.roll(channel, 431 * index)
    assert meg_transformers.evaluate(tmp_path / "run", raw)["error"]["verdict"] == "no better"
    with pytest.raises(InputError, match="window cannot be 0"):
        meg_transformers.train(tmp_path / "run", raw, tmp_path / "other", settings={"window": 0})


def test_a_config_from_outside_may_hold_negative_numbers(tmp_path):
    @strict
    class ShiftedConfig(meg_transformers.ARConfig):
        model_type = "shifted"
        shift: float = 0.0

    with mock.patch.dict(ARCHITECTURES, shifted=replace(ARCHITECTURES["ar"], config=ShiftedConfig)):
        (tmp_path / "config.json").write_text('{"model_type": "shifted"}')
        assert load_recipe(tmp_path, {"shift": -1.5}).config.shift == -1.5
        with pytest.raises(meg_transformers.InputError, match="order cannot be -1"):
            load_recipe(tmp_path, {"order": -1})


def test_a_new_encoder_is_a_classifiers_backbone(example, tmp_path):
    class Extractor(example["MixerFeatureExtractor"]):
        def inputs(self, signal, values):
            return {"waves": (values / self.scale).astype(np.float32)}

    class Encoder(MEGPreTrainedModel):
        config_class, main_input_name = example["MixerConfig"], "waves"

        def __init__(self, config):
            super().__init__(config)
            self.lift = torch.nn.Linear(1, 4)
            self.post_init()

        def forward(self, waves, output_hidden_states=None, return_dict=None):
            return BaseModelOutput(hidden_states=(self.lift(waves[..., None]),))

    meg_transformers.register(Architecture(example["MixerConfig"], (Encoder,), Extractor), example["Filling"]())
    raw = small_raw(60, 3)
    for part in (Encoder(example["MixerConfig"](num_channels=3)), Extractor().fit(small_raw(10, 3, seed=1))):
        part.save_pretrained(tmp_path / "encoder")
    settings = {"pretrained": tmp_path / "encoder", "decoders": []}
    assert meg_transformers.train("classifier-tiny", raw, tmp_path / "run", settings=settings).scores[0].value > 0.9
    results = pipeline("meg-classification", model=str(tmp_path / "run"))(raw)
    assert np.mean([each["label"] for each in results] == raw.annotations.description) > 0.9
