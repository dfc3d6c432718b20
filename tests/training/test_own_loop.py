"""Presets in a plain `Trainer`, model objects in `train` and `evaluate`, and LoRA."""

import json
import runpy
import warnings
from pathlib import Path

import mne
import numpy as np
import peft
import pytest
import torch
from small_data import QUICK, small_raw
from tiny_runs import SETTINGS, recording
from transformers import AutoModel, TrainerCallback, default_data_collator, pipeline

import meg_transformers
from meg_transformers import DataWarning, InputError
from meg_transformers.models.loading import load_model

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
MODELS = Path(__file__).parents[1] / "fixtures/format_1/models"


def same_weights(first, second):
    ours, theirs = first.state_dict(), second.state_dict()
    assert ours.keys() == theirs.keys()
    return {name for name in ours if ours[name].equal(theirs[name])}


def test_the_example_learns_with_the_stock_trainer_and_generates_correlated_channels(tmp_path):
    raw = small_raw(seconds=40, channels=4)
    runpy.run_path(str(Path(__file__).parents[2] / "examples/plain_trainer.py"))["main"](raw, tmp_path / "run", 80)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        generated = pipeline(model=tmp_path / "run")(duration=4, seed=0).get_data()
    assert np.corrcoef(generated)[0, 1] > 0.15
    new = small_raw(seconds=8, channels=4, seed=1)
    assert meg_transformers.evaluate(tmp_path / "run", new, duration=1)["loss"]["verdict"] == "beats baseline"


@pytest.mark.parametrize("preset", sorted(set(SETTINGS) - {"repeat", "megxl-words-tiny"}))
def test_a_presets_data_set_gives_its_model_a_loss_through_the_default_collator(preset):
    raw = recording(duration=14)
    settings = SETTINGS[preset] | ({"codec": str(MODELS / "biocodec-tiny")} if "megxl" in preset else {})
    settings |= {name: str(MODELS / settings[name]) for name in settings.keys() & {"pretrained"}}
    model, extractor = meg_transformers.from_preset(preset, raw, settings=settings)
    again = meg_transformers.from_preset(preset, raw, settings=settings)[0]
    assert same_weights(model, again) == set(model.state_dict())
    dataset = extractor.as_dataset(raw, config=model.config)
    loss = model(**default_data_collator([dataset[0], dataset[-1]])).loss
    assert loss.isfinite() and loss.requires_grad
    assert model.eval()(**default_data_collator([dataset[0]])).loss.isfinite()  # as in Trainer's evaluation


def test_epochs_shorter_than_the_window_give_examples_as_they_do_in_train():
    epochs = mne.Epochs(small_raw(seconds=30, channels=4), tmin=-0.2, tmax=1, baseline=None, preload=True)
    model, extractor = meg_transformers.from_preset("jointmeg-tiny", epochs, settings=SETTINGS["jointmeg-tiny"])
    dataset = extractor.as_dataset(epochs, config=model.config)
    assert len(dataset) == len(epochs) and dataset[0]["input_ids"].shape[-1] < model.config.window_length
    assert model(**default_data_collator([dataset[0], dataset[1]])).loss.isfinite()


def test_a_word_decoder_has_examples_too_and_a_missing_codec_is_named():
    model, extractor = load_model(MODELS / "megxl-words-tiny")
    raw = recording("words", 30)
    tuned, _ = meg_transformers.from_preset(MODELS / "megxl-words-tiny", raw)
    dataset = extractor.as_dataset(raw, config=tuned.config)
    assert tuned(**default_data_collator([dataset[0]])).loss.isfinite() and type(tuned) is type(model)
    with pytest.raises(InputError, match="codec must name a model folder"):
        meg_transformers.from_preset("megxl-tiny", raw)


def test_train_and_evaluate_take_a_model_object_and_callbacks(small_model, tmp_path):
    class Steps(TrainerCallback):
        def on_step_end(self, args, state, control, **kwargs):
            steps.append(state.global_step)

    (folder, data), steps, quick = small_model, [], {"duration": 1, "prompts": 0, "scored_seconds": 3}
    model = AutoModel.from_pretrained(folder)
    from_object = meg_transformers.train(model, data, tmp_path / "a", max_steps=2, callbacks=[Steps()])
    assert from_object.scores == meg_transformers.train(folder, data, tmp_path / "b", max_steps=2).scores
    assert steps == [1, 2] and model.head.weight.equal(load_model(folder)[0].head.weight)
    scores = [meg_transformers.evaluate(each, data, **quick)["loss"] for each in (from_object.model, tmp_path / "a")]
    assert scores[0] == scores[1]
    bare = type(model)(model.config)
    bare.name_or_path = ""
    with pytest.raises(InputError, match="feature_extractor="):
        meg_transformers.evaluate(bare, data)
    with pytest.raises(InputError, match="a model of this package"):
        meg_transformers.train(torch.nn.Linear(1, 1), data, tmp_path / "c")


def test_lora_learns_a_new_subject_and_leaves_an_ordinary_folder(small_model, tmp_path):
    base, new = load_model(small_model[0])[0], {"new": small_raw(seed=3, sfreq=100, response=0).resample(200)}
    options = {
        "settings": QUICK | {"eval_steps": 20, "lr_scheduler_type": "constant"},
        "peft_config": peft.LoraConfig(r=2),
    }
    before = meg_transformers.train(
        small_model[0], new, tmp_path / "zero", max_steps=1, settings={"learning_rate": 1e-9}
    )
    tuned = meg_transformers.train(small_model[0], new, tmp_path / "lora", max_steps=40, **options)
    assert tuned.scores[0].value < before.scores[0].value
    loaded, summary = (
        AutoModel.from_pretrained(tmp_path / "lora"),
        json.loads((tmp_path / "lora/training.json").read_text()),
    )
    assert len(same_weights(loaded, tuned.model)) == len(loaded.state_dict())
    assert (
        summary["trained_parameters"] < 0.1 * summary["parameters"]
        and "Lora, merged" in (tmp_path / "lora/README.md").read_text()
    )
    assert loaded.token_embedding.weight.equal(base.token_embedding.weight) and not loaded.head.weight.equal(
        base.head.weight
    )
    assert all(value.requires_grad for value in tuned.model.parameters())

    meg_transformers.train(small_model[0], new, tmp_path / "halves", max_steps=20, **options)
    with pytest.raises(InputError, match="'the adapters' changed"):
        meg_transformers.train(
            small_model[0], new, tmp_path / "halves", max_steps=40, resume=True, settings=options["settings"]
        )
    resumed = meg_transformers.train(small_model[0], new, tmp_path / "halves", max_steps=40, resume=True, **options)
    torch.testing.assert_close(resumed.model.head.weight, tuned.model.head.weight, atol=1e-4, rtol=0)


@pytest.mark.parametrize("preset", ["megxl-tiny", "eeg2meg-tiny"])
def test_lora_from_the_command_line_leaves_frozen_parts_alone(preset, cli, tmp_path):
    recording().save(tmp_path / "a_raw.fif")
    flags = ["--max-steps", 3, "--set", "lora_rank=2", "-o", tmp_path / "run"]
    assert cli("train", MODELS / preset, tmp_path / "a_raw.fif", *flags)[0] == 0
    base = load_model(MODELS / preset)[0]
    changed = set(dict(base.named_parameters())) - same_weights(base, load_model(tmp_path / "run")[0])
    assert changed and changed <= {f"{name}.weight" for name in base.lora_targets()} | {
        "linear_map.weight",
        "linear_map.bias",
    }
    assert not any("codec" in name for name in changed)


@pytest.mark.parametrize(
    ("model", "message"), [("gpt2meg-tiny", "Train it first"), (MODELS / "ar-tiny", "no layer to adapt")]
)
def test_lora_is_refused_where_it_has_nothing_to_adapt(model, message, tmp_path):
    with pytest.raises(InputError, match=message):
        meg_transformers.train(model, small_raw(), tmp_path / "run", settings={"lora_rank": 2})
