"""A model object's history, mode, config and adapters, as `train`, `evaluate` and the pipelines meet them."""

import copy
import warnings
from pathlib import Path

import numpy as np
import peft
import pytest
import torch
from datasets import DatasetDict
from small_data import QUICK, small_raw
from tiny_runs import SETTINGS, recording
from transformers import AutoModel, GPT2Config, GPT2LMHeadModel, pipelines

import meg_transformers
from meg_transformers import DataWarning, InputError
from meg_transformers.recordings.spans import intersect, union
from meg_transformers.registration import _pipeline_for
from meg_transformers.storage.records import TrainingRecord

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
MODELS = Path(__file__).parents[1] / "fixtures/format_1/models"
BRIEF = {"duration": 1, "prompts": 0, "scored_seconds": 3}


def pipeline(*args, **kwargs):
    return pipelines.pipeline(*args, **kwargs)  # as it is once this package has been imported


def warnings_of_training(model, data, output, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        meg_transformers.train(model, data, output, max_steps=1, settings=QUICK | settings)
    return " ".join(str(each.message) for each in caught)


def adapted(folder):
    config = peft.LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False)
    return peft.get_peft_model(AutoModel.from_pretrained(folder), config)


def test_training_without_a_record_is_remembered_by_every_later_run(small_model, tmp_path):
    model, data = AutoModel.from_pretrained(small_model[0]), small_model[1]
    said = warnings_of_training(model, data, tmp_path / "clean")
    assert "flatter" not in said and "requires_grad" not in said
    assert "flatter" not in (tmp_path / "clean/README.md").read_text()
    model.head.weight.data += 0.01
    for parent, name in ((model, "first"), (tmp_path / "first", "second")):
        scores = meg_transformers.train(parent, data, tmp_path / name, max_steps=1, settings=QUICK).scores
        assert scores and all("not known to be held out" in score.name for score in scores)
    assert "has no record" in (tmp_path / "second/README.md").read_text()
    meg_transformers.evaluate(tmp_path / "second", data, output=tmp_path / "report", **BRIEF)
    assert "has no record" in (tmp_path / "report/metrics.json").read_text()


def test_what_an_earlier_run_has_seen_is_kept_from_the_test(small_model, tmp_path):
    meg_transformers.train(*small_model, tmp_path / "run", max_steps=1, settings=QUICK | {"held_out": 0.7})
    earlier, later = (entry.spans for entry in TrainingRecord.read(tmp_path / "run").seen)
    seen = union(earlier["train"], earlier["validation"])
    assert later["test"] and not len(intersect(np.array(later["test"]), seen))


def test_pipelines_switch_dropout_off_for_the_call_alone():
    raw, settings = small_raw(seconds=6, channels=3), SETTINGS["gpt2meg-tiny"] | {"dropout": 0.5}
    model = meg_transformers.from_preset("gpt2meg-tiny", raw, settings=settings)[0]
    found, expected = (
        (pipeline("meg-feature-extraction", each)(raw, layer=1.0), pipeline(None, each).score(raw).get_data())
        for each in (model, copy.deepcopy(model).eval())
    )
    np.testing.assert_equal(found, expected)
    assert all(part.training for part in model.modules())


@pytest.mark.parametrize("preset", ["gpt2meg-tiny", "biocodec-tiny", "megxl-tiny", "megxl-words-tiny", "eeg2meg-tiny"])
def test_the_configs_choice_of_outputs_changes_no_score(preset, tmp_path):
    data, scores = recording("words", 100) if "words" in preset else recording(), []
    for name, flags in (("usual", {}), ("other", {"return_dict": False, "output_hidden_states": True})):
        model = AutoModel.from_pretrained(MODELS / preset, **flags)
        scores.append(meg_transformers.train(model, data, tmp_path / name, max_steps=1).scores)
    assert scores[0] and scores[0] == scores[1]
    if preset in ("gpt2meg-tiny", "megxl-tiny"):
        found, expected = (pipeline("meg-feature-extraction", each)(data) for each in (model, str(MODELS / preset)))
        np.testing.assert_equal(found, expected)


def test_a_model_still_takes_return_dict_after_mixed_precision(tmp_path):
    settings = {"bf16": True, "disable_tqdm": True}
    trained = meg_transformers.train(
        MODELS / "gpt2meg-tiny", recording(), tmp_path / "a", max_steps=1, settings=settings
    )
    inputs = trained.feature_extractor(recording(duration=1), return_tensors="pt")
    assert isinstance(trained.model(inputs["input_ids"][..., :8], return_dict=False), tuple)


def test_disabled_adapters_are_not_scored(small_model):
    def loss(model):
        return meg_transformers.evaluate(model, small_model[1], **BRIEF)["loss"]["value"]

    model, base = adapted(small_model[0]), loss(small_model[0])
    with model.disable_adapter():
        assert loss(model) == base
    assert loss(model) > base + 0.01


def test_what_an_object_has_frozen_stays(small_model, tmp_path):
    def changed(model, name, **options):
        before = copy.deepcopy(model).merge_and_unload().state_dict() if name == "peft" else model.state_dict()
        after = meg_transformers.train(model, small_model[1], tmp_path / name, max_steps=2, settings=QUICK, **options)
        return {
            key for key, value in after.model.named_parameters() if not torch.allclose(value, before[key], atol=1e-6)
        }

    model = AutoModel.from_pretrained(small_model[0])
    model.transformer.requires_grad_(False)
    found = changed(model, "frozen")
    assert "head.weight" in found and not any(key.startswith("transformer.") for key in found)
    found = changed(adapted(small_model[0]), "peft")
    assert found and "token_embedding.weight" not in found
    with pytest.raises(InputError, match="nothing to train"):
        changed(model.requires_grad_(False), "none")
    linear, _ = meg_transformers.from_preset("ar-tiny", small_model[1])
    linear.bias.requires_grad_(False)
    with pytest.raises(InputError, match="'bias' cannot stay frozen"):
        changed(linear, "ar")


def test_pipeline_finds_the_task_under_adapters_and_leaves_other_models_alone(small_model, tmp_path):
    model = adapted(small_model[0])
    model.save_pretrained(tmp_path / "ours")
    model.remembered_extractor().save_pretrained(tmp_path / "ours")
    assert pipeline(model=model).task == pipeline(model=str(tmp_path / "ours")).task == "meg-generation"
    GPT2LMHeadModel(GPT2Config(n_layer=1, n_embd=8, n_head=2)).save_pretrained(tmp_path / "text")
    adapted(tmp_path / "text").save_pretrained(tmp_path / "theirs")
    assert _pipeline_for(tmp_path / "theirs") is None


def test_an_adapters_checkpoint_and_a_filtered_set_get_their_own_messages(small_model, tmp_path):
    meg_transformers.train(*small_model, tmp_path / "run", max_steps=1, settings={"lora_rank": 2})
    with pytest.raises(InputError, match="a run with adapters"):
        AutoModel.from_pretrained(tmp_path / "run.checkpoints/checkpoint-1")
    DatasetDict.load_from_disk(tmp_path / "run.checkpoints/data").save_to_disk(tmp_path / "copy")
    with pytest.raises(InputError, match="Only a whole set"):
        meg_transformers.train(small_model[0], tmp_path / "copy", tmp_path / "other")
