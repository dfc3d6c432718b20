import json
import os
import resource
import signal
import subprocess

import numpy as np
import pytest
import torch
import warm
from safetensors.torch import load_file
from small_data import QUICK, saved, small_raw
from transformers import pipeline

import meg_transformers
from meg_transformers import GPT2MEGModel, InputError, MEGTrainer
from meg_transformers.models.loading import load_model
from meg_transformers.storage.checkpoints import last_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")

SMALL = QUICK | {"channels_per_window": 3, "per_device_train_batch_size": 4}


def train(output, data=None, preset="gpt2meg-tiny", max_steps=30, settings=None, **options):
    settings = SMALL | (settings or {})
    return meg_transformers.train(
        preset, data or small_raw(), output, max_steps=max_steps, settings=settings, **options
    )


def assert_same_weights(first, second, **tolerance):
    weights = [load_file(folder / "model.safetensors") for folder in (first, second)]
    torch.testing.assert_close(*weights, **{"atol": 0, "rtol": 0} | tolerance)


@pytest.mark.parametrize(
    ("preset", "settings"),
    [
        ("gpt2meg-tiny", {"channels_per_window": 3}),
        ("gpt2meg-stream-tiny", {"channels_per_window": 3}),
        ("wavenet-tiny", {"channels_per_window": 3}),
        ("wavenet-mix-tiny", {"per_device_train_batch_size": 4}),
        ("flatgpt2-tiny", {"num_buckets": 4, "codebook_size": 4, "learning_rate": 0.005}),
        ("ar-tiny", {}),
    ],
)
def test_each_forecaster_learns_and_fails_once_time_is_shuffled(preset, settings, tmp_path):
    raw = small_raw(seconds=60, sfreq=100, labels=()).filter(1, None)  # filtered here, so not again after the shuffle
    shuffled = raw.copy()
    shuffled._data = raw._data[:, np.random.default_rng(0).permutation(raw.n_times)]
    if preset == "flatgpt2-tiny":  # it would still predict one bucket from the others
        shuffled._data = np.random.default_rng(0).permuted(raw._data, axis=1)
    steps = 160 if preset == "flatgpt2-tiny" else 80  # its loss is flat until attention finds each bucket's past
    options = {"max_steps": steps, "settings": settings and QUICK | {"eval_steps": steps} | settings}
    real, control = (
        meg_transformers.train(preset, d, tmp_path / n, **options).scores[0] for d, n in ((raw, "a"), (shuffled, "b"))
    )
    assert real.baseline - real.value > 0.2
    assert control.baseline - control.value < 0.03


def test_generated_responses_follow_the_condition(small_model):
    events = [(onset, 0.5, ("left", "right")[onset % 2]) for onset in range(1, 21)]
    values = pipeline("meg-generation", model=str(small_model[0]))(duration=21, events=events, seed=0).get_data("mag")
    trials = values.mean(axis=0)[100:].reshape(20, 100)
    truth = np.pad(np.sin(2 * np.pi * np.arange(30) / 30), (5, 65))
    assert np.corrcoef(trials[1::2].mean(axis=0), truth)[0, 1] > 0.7
    assert np.corrcoef(trials[::2].mean(axis=0), -truth)[0, 1] > 0.7


def test_coupling_is_saved_and_gives_the_real_correlations(small_model):
    generator = pipeline("meg-generation", model=str(small_model[0]))
    real = np.corrcoef(small_raw(seconds=60, labels=()).get_data())
    coupled, apart = (np.corrcoef(generator(duration=15, seed=0, coupled=on).get_data()) for on in (True, False))
    pairs = np.triu_indices(12, 1)
    assert np.corrcoef(real[pairs], coupled[pairs])[0, 1] > 0.85
    assert np.abs(apart[pairs]).mean() < 0.08 < 0.3 < coupled[0, 1]


def test_the_folder_holds_no_pickle_path_or_file_name(small_model):
    folder, data = small_model
    assert {file.suffix for file in folder.iterdir()} == {".json", ".md", ".png", ".py", ".safetensors"}
    for file in folder.iterdir():
        assert str(data.parent).encode() not in file.read_bytes() and data.name.encode() not in file.read_bytes()


KILLED_RUN = """
import json, os, signal, sys
import meg_transformers
from transformers import Trainer

save = Trainer._save_rng_state
def die(self, folder):
    if self.state.global_step == 20:  # half way through writing a checkpoint
        os.kill(os.getpid(), signal.SIGKILL)
    save(self, folder)
Trainer._save_rng_state = die
meg_transformers.train("gpt2meg-tiny", sys.argv[1], sys.argv[2], max_steps=30, settings=json.loads(sys.argv[3]))
"""


def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(tmp_path):
    data, settings = saved(small_raw(), tmp_path / "a_raw.fif"), {"dropout": 0.1}
    command = [warm.python(), "-c", KILLED_RUN, data, tmp_path / "run", json.dumps(SMALL | settings)]
    assert subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL
    assert not (tmp_path / "run").exists() and (tmp_path / "run.checkpoints/checkpoint-20").exists()
    with pytest.raises(InputError, match="Pass resume=True"):
        train(tmp_path / "run", data, settings=settings)
    with pytest.raises(InputError, match="'learning_rate' changed"):
        train(tmp_path / "run", data, settings=settings | {"learning_rate": 0.1}, resume=True)
    (tmp_path / "run.checkpoints").rename(tmp_path / "moved.checkpoints")
    os.utime(data, (0, 0))  # as after a copy to another machine
    train(tmp_path / "moved", data, settings=settings, resume=True)
    train(tmp_path / "unbroken", data, settings=settings)
    assert_same_weights(tmp_path / "moved", tmp_path / "unbroken")


@pytest.mark.parametrize("settings", [{}, {"patience": 1, "eval_steps": 2, "learning_rate": 0.3}])
def test_resuming_a_run_that_had_ended_takes_no_further_step(tmp_path, settings):
    train(tmp_path / "run", settings=settings)
    (tmp_path / "run").rename(tmp_path / "first")
    train(tmp_path / "run", settings=settings, resume=True)
    assert_same_weights(tmp_path / "run", tmp_path / "first")
    steps = [json.loads((tmp_path / name / "training.json").read_text())["steps"] for name in ("run", "first")]
    assert steps[0] == steps[1] and (steps[0] < 30) == bool(settings)  # early stopping


def test_a_finished_run_can_be_extended(tmp_path):
    short = train(tmp_path / "run", max_steps=10).scores[0].value
    assert train(tmp_path / "run", max_steps=40, resume=True).scores[0].value < short


def test_a_nan_loss_stops_training_and_keeps_the_last_good_checkpoint(tmp_path, monkeypatch):
    def spoil(self, model, *arguments, **options):
        if self.state.global_step == 14:
            model.head.weight.data.fill_(torch.nan)
        return compute_loss(self, model, *arguments, **options)

    compute_loss = MEGTrainer.compute_loss
    monkeypatch.setattr(MEGTrainer, "compute_loss", spoil)
    with pytest.raises(InputError, match="loss became nan at step 15.*checkpoint-10"):
        train(tmp_path / "run")
    assert not (tmp_path / "run").exists()
    assert GPT2MEGModel.from_pretrained(last_checkpoint(tmp_path / "run.checkpoints")).head.weight.isfinite().all()


def test_a_full_disk_stops_training_and_the_run_resumes(tmp_path, monkeypatch):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_disk(self, *arguments):
        if self.state.global_step == 20:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
        try:
            save(self, *arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    save = MEGTrainer._save_checkpoint
    with (
        monkeypatch.context() as patch,
        pytest.raises(InputError, match="disk may be full.*checkpoint-10.*resume=True"),
    ):
        patch.setattr(MEGTrainer, "_save_checkpoint", fill_disk)
        train(tmp_path / "run")
    train(tmp_path / "run", resume=True)
    train(tmp_path / "unbroken")
    assert_same_weights(tmp_path / "run", tmp_path / "unbroken")


def test_accumulation_equals_one_large_batch(tmp_path):
    plain = {"optim": "sgd", "learning_rate": 0.1, "max_grad_norm": 0.0}  # Adam would hide a doubled gradient
    train(tmp_path / "whole", max_steps=4, settings=plain)
    train(
        tmp_path / "halves",
        max_steps=4,
        settings=plain | {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2},
    )
    assert_same_weights(tmp_path / "whole", tmp_path / "halves", atol=1e-4)


def test_fine_tuning_adds_names_and_keeps_what_was_learnt(small_model, tmp_path):
    new = small_raw(seed=3, labels=("above", "right"))
    new._data *= 3
    tuned = train(tmp_path / "tuned", {"new": new}, preset=small_model[0], max_steps=5)
    scratch = train(tmp_path / "scratch", {"new": new}, max_steps=5)
    old, extractor = load_model(small_model[0])[1], tuned.feature_extractor
    assert extractor.condition_names == ["no stimulus", "left", "right", "above"]
    assert extractor.subject_names == ["default", "new"] and np.median(extractor.iqr[1] / old.iqr[0]) > 2
    np.testing.assert_array_equal(extractor(small_model[1])["input_ids"], old(small_model[1])["input_ids"])
    assert tuned.scores[0].value < scratch.scores[0].value - 0.2
    meg_transformers.prepare(small_model[0], {"new": new}, tmp_path / "set")
    assert train(tmp_path / "again", tmp_path / "set", preset=small_model[0], max_steps=5).scores == tuned.scores
    with pytest.raises(InputError, match="hidden_size is fixed"):
        train(tmp_path / "other", new, preset=small_model[0], settings={"hidden_size": 8})


def test_a_held_out_subject_enters_no_scale_and_no_embedding(tmp_path):
    data = {name: small_raw(seed=seed) for seed, name in enumerate("abcd")}
    trained = train(tmp_path / "run", data, settings={"split": "subject"})
    assert len(trained.feature_extractor.subject_names) == trained.model.config.num_subjects == 2
    assert trained.scores[0].value < trained.scores[0].baseline
