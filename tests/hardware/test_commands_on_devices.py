"""Training, evaluation and the pipelines on an accelerator, in half precision, and beside further GPUs."""

import contextlib
import functools
import os

import mne
import numpy as np
import pytest
import torch
from contract_cases import build
from small_data import QUICK, small_raw
from stand_in_device import watching
from tiny_runs import SETTINGS, recording, train_all
from transformers import AutoModel, Trainer, TrainerCallback, TrainingArguments, pipeline

import meg_transformers
from meg_transformers import DataWarning, InputError, kernels
from meg_transformers.outputs import read_json
from meg_transformers.training.devices import ArgumentsOnDevice

FLOAT32_ONLY = {"ar-tiny", "jointmeg-tiny", "eeg2meg-tiny"}
evoked = functools.cache(recording)
brief = functools.cache(lambda: evoked().copy().crop(0, 4))


@pytest.fixture(scope="module")
def trained_on(tmp_path_factory):
    @functools.cache
    def train(device):
        train_all(folder := tmp_path_factory.mktemp("presets"), device=device)
        return folder

    return train


def result_of(folder, **options):
    """Run the model's own pipeline, and give its numbers."""
    if folder.name == "biocodec-tiny":  # which has none
        codec = AutoModel.from_pretrained(folder, dtype=options.get("dtype")).to(options["device"])
        signal = torch.arange(200.0).sin().expand(1, 2, -1).to(codec.device, codec.dtype)
        return codec(signal).reconstruction.detach().float().cpu().numpy()
    run = pipeline(model=str(folder), **options)
    assert run.model.device.type == torch.device(options["device"]).type
    if run.task == "meg-generation":
        return 1e12 * run(brief(), duration=0.05, seed=0, subject=run.feature_extractor.subject_names[-1]).get_data()
    if run.task == "eeg-to-meg":
        return 1e12 * run(brief(), seed=0, num_inference_steps=2).get_data()
    if run.task == "meg-word-decoding":
        return np.array([each["scores"] for each in run(brief(), events=[2.0, 2.4])])
    if run.task == "meg-classification":
        return np.array([each["score"] for each in run(evoked())])
    return np.asarray(run(brief()))


@pytest.mark.parametrize("preset", SETTINGS)
def test_every_preset_trains_on_a_device_and_runs_there_as_on_the_cpu(preset, device, trained_on):
    folder = trained_on(device) / preset
    found, expected = (result_of(folder, device=each) for each in (device, "cpu"))
    # A rounding error may change a drawn token, or a code.
    assert np.isclose(found, expected, rtol=1e-2, atol=1e-2 * expected.std()).mean() > 0.9


@pytest.mark.parametrize("preset", ["ar-tiny", "gpt2meg-tiny", "jointmeg-tiny", "megxl-tiny", "eeg2meg-tiny"])
def test_evaluate_runs_on_a_device_and_repeats_the_scores_of_training(preset, device, trained_on):
    quick = {"duration": 2, "prompts": 0} if preset.startswith(("ar", "gpt", "joint")) else {}
    with watching() as log:
        metrics = meg_transformers.evaluate(trained_on(device) / preset, evoked(), device=device, **quick)
    stored = read_json(trained_on(device) / preset / "training.json")["scores"][0]["value"]
    assert pytest.approx(stored, rel=0.05) in [each["value"] for each in metrics.values()]
    assert log.calls or device.type != "standin"


def test_jointmeg_scores_and_repairs_bad_channels_on_a_device(device, trained_on):
    raw = brief().copy()
    raw.info["bads"] = [raw.ch_names[1]]
    found = []
    for place in (device, "cpu"):
        run = pipeline(model=str(trained_on(device) / "jointmeg-tiny"), device=place)
        found.append(np.r_[run.score(raw).get_data().ravel(), 1e12 * run.repair(raw).get_data("meg").ravel()])
    np.testing.assert_allclose(*found, rtol=0.02, atol=0.02)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("preset", SETTINGS)
def test_half_precision_works_or_is_refused_clearly(preset, dtype, device, trained_on):
    folder = trained_on(device) / preset
    if preset in FLOAT32_ONLY:
        with pytest.raises(InputError, match=r"needs float32.*without a dtype"):
            pipeline(model=str(folder), dtype=dtype)
        return
    found, expected = (result_of(folder, device=device, dtype=each) for each in (dtype, torch.float32))
    assert found.shape == expected.shape and np.isfinite(found).all()
    assert np.abs(found).mean() == pytest.approx(np.abs(expected).mean(), rel=0.5)


class Watch(TrainerCallback):
    """Notes the device of the weights, and the waits between the starts of the second and the fourth step."""

    def __init__(self, stack):
        self.stack = stack

    def on_step_begin(self, args, state, control, model, **_):
        self.device = model.device
        if state.global_step == 1:
            self.log = self.stack.enter_context(watching())
        if state.global_step == 3:
            self.waits = list(self.log.waits)


def test_training_on_a_device_ends_where_it_does_on_the_cpu(device, tmp_path):
    options, weights = {"max_steps": 3, "settings": SETTINGS["gpt2meg-tiny"] | {"warmup_steps": 0}}, []
    for place in (device, "cpu"):
        trained = meg_transformers.train(
            "gpt2meg-tiny", evoked(), tmp_path / str(len(weights)), device=place, **options
        )
        weights.append(trained.model.head.weight.cpu())
        os.environ.pop("ACCELERATE_TORCH_DEVICE", None)  # by which Accelerate finds the stand-in
    torch.testing.assert_close(*weights, atol=1e-4, rtol=0)


def test_the_trainer_does_not_wait_between_its_logs(stand_in, tmp_path):
    settings = QUICK | {"eval_steps": 100, "accelerator_config": {"non_blocking": True}}
    with contextlib.ExitStack() as stack:
        options = {"max_steps": 4, "settings": settings, "callbacks": [watch := Watch(stack)]}
        meg_transformers.train("gpt2meg-tiny", small_raw(), tmp_path / "a", **options)
    assert watch.device == stand_in and watch.log.calls and not watch.waits


def test_a_loss_that_is_not_finite_stops_a_device_before_it_saves(device, tmp_path):
    class Spoil(TrainerCallback):
        def on_step_begin(self, args, state, control, model, **_):
            if state.global_step == 1:
                model.head.weight.data.fill_(torch.nan)

    with pytest.raises(InputError, match="training loss became nan at step 2.*No checkpoint"):
        meg_transformers.train(
            "gpt2meg-tiny", small_raw(), tmp_path / "a", max_steps=3, settings=QUICK, callbacks=[Spoil()], device=device
        )


def test_the_command_line_runs_where_it_is_told(stand_in, cli, small_model, tmp_path):
    model, data = small_model
    for device, used in (("cpu", False), ("standin", True)):
        for command in (
            ("generate", model, "--duration", 0.02, "--output", tmp_path / f"{device}_raw.fif"),
            ("train", "ar-tiny", data, "--output", tmp_path / device),
        ):
            with watching() as log:
                assert cli(*command, "--device", device)[0] == 0
            assert bool(log.calls) == used


@pytest.mark.parametrize(
    "command", ["train", "generate", "evaluate", "synthesize", "decode", "classify", "study", "demo"]
)
def test_an_absent_device_is_refused_before_any_work(command, cli, small_model, tmp_path):
    given = {"generate": small_model[:1], "study": ["top-p"], "demo": []}.get(command, small_model)
    output = tmp_path / ("a.tsv" if command in ("decode", "classify") else "a_raw.fif")
    status, printed = cli(command, *given, "--output", output, "--device", "cuda:99")
    assert status == 1 and "no device 'cuda:99'" in printed and "'cpu'" in printed and not any(tmp_path.iterdir())


def test_pipelines_and_estimators_refuse_an_absent_device():
    with pytest.raises(InputError, match="no device"):
        pipeline("meg-generation", device="cuda:99")
    epochs = mne.make_fixed_length_epochs(small_raw(), 1, preload=True)
    with pytest.raises(InputError, match="no device"):
        meg_transformers.MEGClassifier(device="cuda:99").fit(epochs, np.arange(len(epochs)) % 2)


@pytest.fixture
def two_gpus(monkeypatch):
    """Have `TrainingArguments` count two, as they do on a server without a launcher."""
    stock = TrainingArguments.__post_init__

    def counting(self):
        stock(self)
        self._n_gpu = 2

    monkeypatch.setattr(TrainingArguments, "__post_init__", counting)


def test_train_takes_one_of_two_gpus_and_says_how_to_use_both(two_gpus, tmp_path):
    class Sizes(TrainerCallback):
        def on_step_begin(self, args, state, control, train_dataloader, **_):
            self.found = args.n_gpu, train_dataloader.total_batch_size

    settings = QUICK | {"per_device_train_batch_size": 3}
    with pytest.warns(DataWarning, match="2 GPUs.*accelerate launch"):
        meg_transformers.train(
            "gpt2meg-tiny", small_raw(), tmp_path / "a", max_steps=1, settings=settings, callbacks=[sizes := Sizes()]
        )
    assert sizes.found == (1, 3)


def test_the_stock_trainer_gives_megxls_layers_their_gradients_beside_a_second_gpu(two_gpus, tmp_path):
    model, inputs = build("MEGXLForPreTraining")
    before, sizes = model.output_head.weight.detach().clone(), []
    arguments = TrainingArguments(
        tmp_path, per_device_train_batch_size=2, max_steps=1, save_strategy="no", remove_unused_columns=False
    )
    with pytest.warns(DataWarning, match="2 GPUs"):
        trainer = Trainer(
            model, arguments, train_dataset=range(8), data_collator=lambda x: sizes.append(len(x)) or inputs
        )
    trainer.train()
    assert set(sizes) == {2} and trainer.model_wrapped is model
    assert not torch.equal(model.output_head.weight.cpu(), before)


def test_a_named_gpu_becomes_the_trainers_and_is_refused_under_a_launcher(tmp_path, monkeypatch):
    current = []
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    arguments = ArgumentsOnDevice(tmp_path)
    monkeypatch.setattr(arguments.distributed_state, "device", arguments.device)  # restores what `choose` sets
    arguments.choose(second := torch.device("cuda:1"))
    assert arguments.device == arguments.distributed_state.device == current[-1] == second and arguments.n_gpu == 1
    monkeypatch.setattr(ArgumentsOnDevice, "world_size", 2)
    with pytest.raises(InputError, match="CUDA_VISIBLE_DEVICES"):
        arguments.choose(second)


def test_a_device_is_named_as_in_a_pipeline(stand_in):
    assert [kernels.find_device(name).type for name in (None, "auto", 0, -1, "CPU")] == 3 * ["standin"] + 2 * ["cpu"]
