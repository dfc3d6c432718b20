"""What every architecture must do. A new model class fails here until it has a case."""

import copy
import pickle
from contextlib import nullcontext

import eeg2meg_cases
import jointmeg_cases
import peft
import pytest
import torch
from contract_cases import CASES, build, preset_case, training_pass
from forecaster_cases import FORECASTERS, random_inputs
from transformers import AutoConfig, AutoFeatureExtractor, AutoModel, Trainer, TrainingArguments

import meg_transformers
from meg_transformers import InputError
from meg_transformers.hub.cards import make_card
from meg_transformers.hub.resources import resource
from meg_transformers.models.architecture import ARCHITECTURES

# Encoders without a head have no loss to train on.
WITHOUT_LOSS = {"MEGXLModel", "LaBraMModel"}
# The baselines have no layers: no hidden states, and nothing to recompute or to adapt.
WITHOUT_NETWORK = {"ar", "repeat"}
NETWORKS = [name for name in CASES if name not in WITHOUT_NETWORK]
FULL_SIZE = sorted(path.name for path in resource("hub_configs").iterdir() if not path.name.endswith("-tiny"))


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
    assert AutoConfig.from_pretrained(tmp_path).format_version == 2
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


@pytest.mark.parametrize("name", CASES)
def test_auto_builds_the_class_that_a_config_names(name):
    model, _ = build(name)
    model.config.architectures = [type(model).__name__]
    assert type(AutoModel.from_config(model.config)) is type(model)


@pytest.mark.parametrize("model_type", ARCHITECTURES)
def test_auto_builds_the_first_class_from_a_default_config(model_type):
    with torch.device("meta"):
        assert type(AutoModel.from_config(AutoConfig.for_model(model_type))) is ARCHITECTURES[model_type].models[0]


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_a_tuple_and_hidden_states_come_by_argument_or_by_config(name):
    model, inputs = build(name)
    plain = model.eval()(**inputs)
    asked = model(**inputs, output_hidden_states=True)
    assert plain.hidden_states is None and (len(asked.hidden_states) > 1) == (name in NETWORKS)
    torch.testing.assert_close(model(**inputs, return_dict=False), plain.to_tuple())
    model.config.return_dict, model.config.output_hidden_states = False, True
    torch.testing.assert_close(model(**inputs), (*plain.values(), asked.hidden_states))
    torch.testing.assert_close(dict(model(**inputs, return_dict=True, output_hidden_states=False)), dict(plain))
    if "last_hidden_state" in plain:
        assert {each.shape for each in asked.hidden_states} == {plain.last_hidden_state.shape}
        assert len(asked.hidden_states) == model.config.num_hidden_layers + 1
        assert torch.equal(asked.hidden_states[-1], plain.last_hidden_state)


@pytest.mark.parametrize("name", sorted(set(FORECASTERS) - WITHOUT_NETWORK))
@torch.no_grad()
def test_a_forecasters_hidden_states_run_from_its_embeddings_to_its_head(name):
    model, inputs = build(name)
    output = model(**inputs, output_hidden_states=True)
    assert {each.shape[:3] for each in output.hidden_states} == {output.logits.shape[:3]}
    torch.testing.assert_close(model.read_out(output.hidden_states[-1]), output.logits)
    inputs["input_ids"][..., :-1] = 0  # an embedding knows nothing of the samples before its own
    first, second, *_ = model(**inputs, output_hidden_states=True).hidden_states
    assert torch.equal(first[:, :, -1], output.hidden_states[0][:, :, -1])
    assert not torch.equal(second, output.hidden_states[1])


@pytest.mark.filterwarnings("ignore:`gradient_checkpointing_enable` is deprecated")
@pytest.mark.parametrize("name", NETWORKS)
def test_gradient_checkpointing_keeps_less_and_gives_the_same_gradients(name):
    model, inputs = build(name)
    model.config.tile_tokens = None  # MEG-XL's tiles are recomputed in any case
    other = copy.deepcopy(model)
    other.gradient_checkpointing_enable()
    (*expected, all_kept), (*found, kept) = (training_pass(each, inputs) for each in (model, other))
    torch.testing.assert_close(found, expected)
    # A linear probe has no gradient through its layers.
    assert kept == all_kept if name == "MEGXLForLinearProbing" else kept < all_kept


def adapted(model, targets):
    """Wrap a model in adapters that already change what it computes."""
    for parameter in model.parameters():
        if not parameter.any():  # layers that start at zero would hide all before them
            parameter.data.normal_(std=0.1)
    wrapped = peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=targets))
    for name, parameter in wrapped.named_parameters():
        if "lora_B" in name:
            parameter.data.normal_(std=0.05)
    return wrapped


def generated(model, inputs):
    if model.config.model_type == "eeg2meg":
        return model.generate(inputs["input_values"], seed=0, num_inference_steps=2)
    options = {"seed": 0, "coupled": False, "return_dict_in_generate": True, "output_logits": True}
    if model.config.model_type == "jointmeg":
        options |= jointmeg_cases.random_inputs(model, 8, 12)
    else:
        options |= random_inputs(8, 12) | {"guidance_scale": 1.5}
    return torch.stack(model.generate(max_new_tokens=12, **options).logits)


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("targets", ["all-linear", "default"])
def test_adapters_learn_and_hold_whether_merged_or_not(name, targets):
    model, inputs = build(name)
    wrapped = adapted(model, model.lora_targets() if targets == "default" else targets).eval()
    merged = copy.deepcopy(wrapped).merge_and_unload()
    for run in (outputs, generated) if hasattr(type(model), "generate") else (outputs,):
        found = run(wrapped, inputs)
        torch.testing.assert_close(found, run(merged, inputs), atol=2e-4, rtol=1e-4)
        with wrapped.disable_adapter(), pytest.raises(AssertionError, match="not (close|equal)"):
            torch.testing.assert_close(found, run(wrapped, inputs), atol=1e-3, rtol=0)
    gradients = training_pass(wrapped, inputs)[1]
    assert gradients and all(
        ("lora_" in key or (".head." in key and model.new_parts())) and value.isfinite().all()
        for key, value in gradients.items()
    )
    if targets == "default":  # nothing reads the stream that leaves a WaveNet's last layer
        idle = {key for key, value in wrapped.named_parameters() if value.requires_grad} - set(gradients)
        assert all(name.startswith("wavenet") and "layers.3.residual" in key for key in idle)


def test_the_codec_survives_pickling_with_its_adapters():
    model, inputs = build("BioCodecModel")
    wrapped = adapted(model, model.lora_targets()).eval()
    twin = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(wrapped.get_base_model()))))
    torch.testing.assert_close(outputs(twin, inputs), outputs(wrapped, inputs), atol=0, rtol=0)


@pytest.mark.parametrize("name", CASES)
def test_default_adapters_leave_frozen_parts_alone(name):
    model = eeg2meg_cases.small_generator(freeze_encoder=True) if name == "EEG2MEGModel" else build(name)[0]
    targets = model.lora_targets()
    assert bool(targets) == (name in NETWORKS)
    assert all(model.get_submodule(target).weight.requires_grad for target in targets)
    assert model.requires_grad_(True).lora_targets() == targets  # as after loading


@pytest.mark.parametrize("name", FORECASTERS)
def test_a_forecaster_that_has_learnt_never_generates_uncoupled_unless_asked(name, tmp_path):
    model, inputs = build(name)

    def generate(**options):
        model.save_pretrained(tmp_path)
        return AutoModel.from_pretrained(tmp_path).generate(inputs["input_ids"], max_new_tokens=1, **options)

    generate()
    model.train()(**inputs)
    generate(coupled=False), generate(do_sample=False)
    with nullcontext() if name in ("flatgpt2", "repeat") else pytest.raises(InputError, match="fit_coupling"):
        generate()
    model.fit_coupling([{"input_ids": ids} for ids in inputs["input_ids"]])
    assert generate().shape[-1] == inputs["input_ids"].shape[-1] + 1


@pytest.mark.parametrize("preset", FULL_SIZE)
def test_every_full_size_preset_takes_a_training_step_on_two_channels(preset):
    model, inputs = preset_case(preset)
    assert [type(model).__name__] == model.config.architectures
    loss, gradients, _ = training_pass(model, inputs)
    assert loss.isfinite() and all(each.isfinite().all() for each in gradients.values())
    weights = {name: model.get_parameter(name).detach().clone() for name in gradients}
    torch.optim.AdamW(model.parameters(), 1e-4, weight_decay=0, fused=True).step()
    assert any(not torch.equal(model.get_parameter(name), old) for name, old in weights.items())
    assert all(each.isfinite().all() for each in model.parameters())
