"""What every architecture must do. A new model class fails here until it has a case."""

import functools

import eeg2meg_cases
import megxl_cases
import pytest
import torch
from forecaster_cases import FORECASTERS, forecaster, random_inputs
from transformers import AutoConfig, AutoFeatureExtractor, AutoModel, Trainer, TrainingArguments

import meg_transformers
from meg_transformers.hub.cards import make_card
from meg_transformers.models.architecture import ARCHITECTURES


def forecaster_case(name):
    model = forecaster(name)
    inputs = random_inputs(model.config.window_length - model.label_shift)
    return model, inputs | {"labels": inputs["input_ids"]}


CASES = (
    {name: functools.partial(forecaster_case, name) for name in FORECASTERS} | megxl_cases.CASES | eeg2meg_cases.CASES
)
# Encoders without a head have no loss to train on.
WITHOUT_LOSS = {"MEGXLModel", "LaBraMModel"}


def build(name):
    torch.manual_seed(0)
    return CASES[name]()


def outputs(model, inputs):
    torch.manual_seed(0)
    with torch.no_grad():
        return {name: value for name, value in model.eval()(**inputs).items() if isinstance(value, torch.Tensor)}


def test_every_model_class_has_a_case_and_every_class_is_public():
    classes = {model for architecture in ARCHITECTURES.values() for model in architecture.models}
    assert {type(build(name)[0]) for name in CASES} == classes
    for architecture in ARCHITECTURES.values():
        for part in (architecture.config, architecture.feature_extractor, *architecture.models):
            assert getattr(meg_transformers, part.__name__) is part


@pytest.mark.parametrize("name", CASES)
def test_saving_and_loading_through_auto_keeps_the_outputs(name, tmp_path):
    model, inputs = build(name)
    extractor = ARCHITECTURES[model.config.model_type].feature_extractor()
    before = outputs(model, inputs)
    model.save_pretrained(tmp_path), extractor.save_pretrained(tmp_path)
    loaded, report = AutoModel.from_pretrained(tmp_path, output_loading_info=True)
    assert type(loaded) is type(model) and not any(report.values())
    assert AutoConfig.from_pretrained(tmp_path).format_version == 1
    assert AutoFeatureExtractor.from_pretrained(tmp_path).to_dict() == extractor.to_dict()
    assert before and all(value.isfinite().all() for value in before.values())
    torch.testing.assert_close(outputs(loaded, inputs), before, atol=0, rtol=0)
    assert loaded.get_input_embeddings() in (None, *loaded.modules())  # FSDP asks for it
    assert "## Limits" in make_card(tmp_path).text


@pytest.mark.parametrize("name", CASES)
def test_one_step_of_the_stock_trainer_changes_the_weights(name, tmp_path):
    model, inputs = build(name)
    if type(model).__name__ in WITHOUT_LOSS:
        assert "loss" not in outputs(model, inputs)
        return
    before = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    arguments = TrainingArguments(
        tmp_path, max_steps=1, learning_rate=0.01, use_cpu=True, save_strategy="no", remove_unused_columns=False
    )
    trainer = Trainer(model, arguments, train_dataset=[0], data_collator=lambda _: inputs)
    assert not trainer.model_accepts_loss_kwargs and trainer.train().training_loss > 0
    after = torch.nn.utils.parameters_to_vector(model.parameters())
    assert after.isfinite().all() and not torch.equal(after, before)
