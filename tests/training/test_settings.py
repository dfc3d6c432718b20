"""Every wrong setting gets one message that names it, before any recording is read."""

from pathlib import Path

import pytest
from small_data import small_raw

import meg_transformers
from meg_transformers import InputError, Source
from meg_transformers.hub.resources import preset_names
from meg_transformers.training.recipe import TRAINER_ARGUMENTS, load_recipe, parse_settings

MODELS = Path(__file__).parents[1] / "fixtures/format_1/models"
WRONG = {
    "gpt2meg-tiny": "learning_rate=auto learning_rate=0 held_out=auto held_out=1 sampling_rate=1e9 sampling_rate=null "
    "split=null split=word l_freq=1e-6 h_freq=-1 seed=-1 adam_beta2=2 hidden_size=1000000 hidden_size=2.5 top_p=5 "
    "report_to=wandb temperature=-1 weight_decay=-1 line_freq=-50 line_freq=NaN patience=0 max_steps=0 eval_steps=-1 "
    "validation_windows=0 channels_per_window=x warmup_steps=-1 dataloader_num_workers=-1 lora_rank=0 top_k=-1 "
    "compensation_grade=7 notch=maybe clip=-1 channel_type=meeg label_smoothing_factor=0.1 bf16=sometimes "
    "initializer_range=-1 rope_theta=0 metric_for_best_model=accuracy torch_compile_backend=abc",
    "biocodec-tiny": "clip_samples=1 clips_per_example=0 segment_seconds=-1 sampling_rate=1e9 waveform_loss_weight=-1",
    "megxl-tiny": "codec=3 cache=3 context_seconds=0 validation_windows=-1 codec_config=abc",
    "megxl-words-tiny": "data_fraction=2 backbone_learning_rate=-1 split=stimulus pretrained=megxl-tiny "
    "words_per_input=1",
    "eeg2meg-tiny": "scored_seconds=-1 encoder=labram.pth l_freq=1e-6",
}


@pytest.fixture(autouse=True)
def no_reading(monkeypatch):
    monkeypatch.setattr(Source, "read", lambda source: pytest.fail("a recording was read"))


@pytest.mark.parametrize(
    ("preset", "setting"), [(preset, each) for preset, text in WRONG.items() for each in text.split()]
)
def test_a_wrong_value_is_named(preset, setting, tmp_path):
    with pytest.raises(InputError, match=setting.partition("=")[0]):
        meg_transformers.train(preset, small_raw(seconds=1), tmp_path / "run", settings=parse_settings([setting]))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "setting", ["optim=adamw_8bit", "optim=best", "lr_scheduler_type=steep", 'lr_scheduler_kwargs={"a":1}']
)
def test_what_trainer_would_refuse_later_is_refused_at_once(setting, tmp_path):
    with pytest.raises(InputError, match="not valid"):
        meg_transformers.train(
            "gpt2meg-tiny", small_raw(seconds=1), tmp_path / "run", settings=parse_settings([setting])
        )


@pytest.mark.parametrize(
    "option", [{"top_p": "abc"}, {"top_p": 5}, {"duration": 0}, {"seed": -1}, {"line_freq": float("nan")}]
)
def test_evaluate_names_a_wrong_value(option):
    with pytest.raises(InputError, match=f"{next(iter(option))} cannot be"):
        meg_transformers.evaluate(MODELS / "ar-tiny", small_raw(seconds=1), **option)


def test_every_argument_of_trainer_can_be_checked_and_every_presets_own_values_pass():
    for name in TRAINER_ARGUMENTS:
        with pytest.raises(InputError, match=f"{name} cannot be"):
            load_recipe("ar-tiny", {name: ...})
    for preset in preset_names():
        arguments = load_recipe(preset).arguments
        assert load_recipe(preset, arguments).arguments == arguments


def test_an_earlier_folder_takes_a_setting_that_it_never_held():
    assert load_recipe(MODELS / "ar-tiny", {"validation_windows": 1e1}).arguments["validation_windows"] == 10
