"""A damaged model folder gives a message on every way of loading, and saving replaces only our files."""

import json
import shutil
import warnings
from pathlib import Path

import peft
import pytest
import safetensors.torch
import torch
from small_data import contents, cut_short
from transformers import AutoFeatureExtractor, AutoModel, pipeline

import meg_transformers
from meg_transformers import DataWarning, GPT2MEGModel, InputError, MEGXLForWordDecoding, MEGXLModel
from meg_transformers.models.loading import load_model
from meg_transformers.storage.model_folder import MODEL, weights_digest
from meg_transformers.storage.ownership import Inventory

FIXTURES = Path(__file__).parents[1] / "fixtures/format_1"
LOADERS = {
    "AutoModel": AutoModel.from_pretrained,
    "class": GPT2MEGModel.from_pretrained,
    "pipeline": lambda folder: pipeline("meg-generation", model=folder),
    "commands": load_model,
    "push": lambda folder: meg_transformers.push_to_hub(folder, "not/a/repository"),
    "train": lambda folder: meg_transformers.train(folder, FIXTURES / "input_raw.fif", f"{folder}-tuned", max_steps=1),
}


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FIXTURES / "models/gpt2meg-tiny", tmp_path / "model"))


def change_weights(change):
    def damage(folder):
        weights = safetensors.torch.load((folder / "model.safetensors").read_bytes())
        safetensors.torch.save_file(change(weights), folder / "model.safetensors", {"format": "pt"})

    return damage


def change_json(name, **changes):
    return lambda folder: (folder / name).write_text(json.dumps(json.loads((folder / name).read_text()) | changes))


DAMAGE = {
    "no tensor matches": (change_weights(lambda old: {f"outer.{key}": old[key] for key in old}), "lack"),
    "one is missing": (change_weights(lambda old: {key: old[key] for key in old if key != "head.weight"}), "lack"),
    "NaN": (change_weights(lambda old: old | {"head.weight": old["head.weight"] * torch.nan}), "not finite"),
    "NaN in a buffer": (change_weights(lambda old: old | {"coupling": old["coupling"] * torch.nan}), "not finite"),
    "garbled sampling": (change_json("generation_config.json", top_p="abc"), "which is no number"),
    "short weights": (lambda folder: cut_short(folder / "model.safetensors"), "incomplete or damaged"),
    "short sampling": (
        lambda folder: cut_short(folder / "generation_config.json"),
        "generation_config.json is damaged",
    ),
    "another width": (change_json("config.json", hidden_size=16), "other shapes"),
    "fewer layers": (change_json("config.json", num_hidden_layers=1), "no place for"),
    "a garbled setting": (change_json("config.json", hidden_size="eight"), "not valid"),
}


@pytest.mark.parametrize("loader", LOADERS)
def test_damage_to_the_model_gets_a_message(folder, loader):
    whole = contents(folder)
    for name, (damage, message) in DAMAGE.items():
        damage(folder)
        with pytest.raises(InputError, match=message) as caught:
            LOADERS[loader](str(folder))
        assert "Traceback" not in str(caught.value), name
        for path, content in whole.items():
            path.write_bytes(content)


@pytest.mark.parametrize("loader", ["pipeline", "commands", "push", "train"])
@pytest.mark.parametrize("name", ["config.json", "preprocessor_config.json", "model.safetensors"])
def test_a_file_that_is_cut_short_emptied_or_gone_gets_a_message(folder, loader, name):
    for damage in (cut_short, lambda path: path.write_text("{}"), Path.unlink):
        damage(folder / name)
        # `transformers` reads the JSON files before any of our code runs, and names them in its own message.
        with pytest.raises((OSError, ValueError) if loader == "pipeline" else InputError) as caught:
            LOADERS[loader](str(folder))
        assert "Traceback" not in str(caught.value)


@pytest.mark.parametrize("loader", ["pipeline", "commands", "push"])
def test_another_models_feature_extractor_is_refused(folder, loader):
    shutil.copy(FIXTURES / "models/gpt2meg-group-tiny/preprocessor_config.json", folder)
    with pytest.raises(InputError, match="do not belong together"):
        LOADERS[loader](str(folder))


def test_a_garbled_feature_extractor_and_lost_sampling_settings_are_named(folder):
    change_json("preprocessor_config.json", iqr={"__kind__": "array"})(folder)
    with pytest.raises(InputError, match="preprocessor_config.json is damaged"):
        AutoFeatureExtractor.from_pretrained(folder)
    (folder / "generation_config.json").unlink()
    with pytest.warns(DataWarning, match="no sampling settings"):
        AutoModel.from_pretrained(folder)


@pytest.mark.parametrize("with_record", [True, False])
def test_damage_that_leaves_a_file_readable_is_refused_but_saving_over_is_not(folder, with_record):
    (folder / "training.json").write_text(json.dumps({"format_version": 1, "weights": weights_digest(folder)}))
    if with_record:
        Inventory.of(MODEL, folder, folder.iterdir()).write(folder)
    model = AutoModel.from_pretrained(folder)
    weights = (folder / "model.safetensors").read_bytes()
    (folder / "model.safetensors").write_bytes(weights[:-400] + bytes(400))
    with pytest.raises(InputError, match="not as they were written"):
        AutoModel.from_pretrained(folder)
    model.head.weight.data *= 2
    model.save_pretrained(folder)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        AutoModel.from_pretrained(folder)
    settings = json.loads((folder / "preprocessor_config.json").read_text())
    del settings["l_freq"]
    (folder / "preprocessor_config.json").write_text(json.dumps(settings))
    with pytest.raises(InputError, match="lacks 'l_freq'"):
        load_model(folder)


def test_neither_adapters_nor_a_changed_setting_hide_lost_weights(folder, tmp_path):
    peft.get_peft_model(load_model(folder)[0], peft.LoraConfig(target_modules=["head"])).save_pretrained(
        tmp_path / "lora"
    )
    DAMAGE["one is missing"][0](folder)
    for name, options in ((tmp_path / "lora", {}), (folder, {"dropout": 0.125})):
        with pytest.raises(InputError, match="lack 'head.weight'"):
            AutoModel.from_pretrained(name, **options)


def test_another_head_or_a_changed_config_still_gets_new_weights(folder):
    stored = FIXTURES / "models/megxl-tiny"
    backbone = MEGXLModel.from_pretrained(stored).state_dict()
    with_head, report = MEGXLForWordDecoding.from_pretrained(stored, num_channels=6, output_loading_info=True)
    assert report["missing_keys"] and all(
        value.equal(backbone[key]) for key, value in with_head.megxl.state_dict().items()
    )
    assert AutoModel.from_pretrained(folder, num_hidden_layers=5).config.num_hidden_layers == 5

    class Classifier(GPT2MEGModel):
        def __init__(self, config):
            super().__init__(config)
            self.classes = torch.nn.Linear(2, 2)

    assert Classifier.from_pretrained(folder).head.weight.equal(load_model(folder)[0].head.weight)


def test_save_pretrained_replaces_our_files_alone_and_all_at_once(folder, tmp_path, monkeypatch):
    model, extractor = load_model(folder)
    (lab := tmp_path / "lab").mkdir()
    for name in ("config.json", "preprocessor_config.json"):
        (lab / name).write_text("{}")
    before = contents(tmp_path)
    for part in (model, model.config, extractor, pipeline("meg-generation", model=str(folder))):
        with pytest.raises(InputError, match="never replaced"):
            part.save_pretrained(lab)
    model.config.dropout = 0.25
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("transformers.modeling_utils.safe_save_file", lambda *arguments, **options: 1 / 0)
        model.save_pretrained(folder)
    assert contents(tmp_path) == before

    (folder / "model_best.safetensors").write_text("theirs")
    model.save_pretrained(folder, max_shard_size="2kB")
    assert not (folder / "model.safetensors").exists() and (folder / "model_best.safetensors").exists()
    assert AutoModel.from_pretrained(folder).config.dropout == 0.25
    assert extractor.save_pretrained(folder) == [str(folder / "preprocessor_config.json")]
