import json
import os
import shutil
import signal
import subprocess

import mne
import numpy as np
import pytest
import warm
from small_data import QUICK, small_raw
from transformers import LogitsProcessor, pipeline

import meg_transformers
from meg_transformers import InputError
from meg_transformers.hub.resources import DEMO_MODEL
from meg_transformers.recordings.write import PieceWriter
from meg_transformers.simulation import simulate


@pytest.fixture(scope="module")
def generator(small_model):
    return pipeline("meg-generation", model=str(small_model[0]))


def test_the_bundled_model_is_small_and_says_what_it_is(caplog):
    with caplog.at_level("INFO", "meg_transformers"):
        raw = pipeline("meg-generation")(duration=1, events=[(0.2, 0.5, "face")], subject="01", seed=0)
    assert "demonstration model" in caplog.text
    assert (len(raw.ch_names), raw.n_times, raw.info["sfreq"]) == (306, 100, 100)
    assert 5e-14 < raw.get_data("mag").std() < 2e-12
    assert sum(file.stat().st_size for file in DEMO_MODEL.glob("*.*")) < 2e6
    assert "demonstration model" in (DEMO_MODEL / "README.md").read_text()


@pytest.mark.parametrize("order", [1, -1])
def test_the_first_call_prints_no_warning_and_no_path(order):
    imports = "; ".join(["import meg_transformers", "from transformers import pipeline"][::order])
    script = f"{imports}; pipeline('meg-generation')(duration=0.1, seed=0)"
    ran = subprocess.run([warm.python(plain=True), "-c", script], capture_output=True, text=True, check=True)
    assert not [line for line in (ran.stdout + ran.stderr).splitlines() if line and "%|" not in line]  # but for bars


def test_events_become_annotations_and_a_table_gives_what_tuples_give(generator, tmp_path):
    (tmp_path / "events.csv").write_text("Onset;Duration;Trial type\n1,2;n/a;right\n0,3;0,2;left\n")
    first, second = (
        generator(duration=2, events=events, seed=0)
        for events in ([(0.3, 0.2, "left"), (1.2, 0, "right")], tmp_path / "events.csv")
    )
    np.testing.assert_array_equal(first.get_data(), second.get_data())
    assert [(a["onset"], a["duration"], a["description"]) for a in first.annotations] == [
        (0.3, 0.2, "left"),
        (1.2, 0.5, "right"),
    ]
    assert "Synthetic" in first.info["description"]


def test_a_prompt_is_continued_exactly_as_by_the_model(generator):
    prompt = small_raw(seconds=4).crop(tmax=2.195)  # ends 0.2 s into a stimulus
    extractor = generator.feature_extractor
    inputs = extractor(prompt, events=[(2, 0.5, "left")], return_tensors="pt")
    conditions = np.r_[inputs["condition_ids"][0], [1] * 30, [0] * 70]
    ids = generator.model.generate(inputs["input_ids"], condition_ids=conditions, max_new_tokens=100, seed=4)
    found = generator(prompt, duration=1, prompt_events=[(2, 0.5, "left")], seed=4)
    np.testing.assert_array_equal(found.get_data(), extractor.decode(ids[0, :, -100:]).get_data())


def test_epochs_are_one_prompt_and_a_list_is_several(generator):
    epochs = mne.Epochs(small_raw(seconds=5), tmin=-0.2, tmax=0.7, baseline=None)
    assert generator(epochs, duration=0.1).n_times == 10
    assert len(generator([epochs, small_raw(seconds=3)], duration=0.1)) == 2
    assert len(generator(duration=0.1, num_return_sequences=3)) == 3


def test_a_file_written_in_pieces_holds_the_same_samples(generator, tmp_path):
    request = {"duration": 2.5, "events": [(1, 0.5, "left")], "seed": 1}
    assert generator.to_file(tmp_path / "a_raw.fif", **request) == 2.5
    found = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    np.testing.assert_allclose(found.get_data(), generator(**request).get_data(), rtol=1e-6)
    assert list(found.annotations.description) == ["left"] and [file.name for file in tmp_path.iterdir()] == [
        "a_raw.fif"
    ]


@pytest.mark.parametrize("stop", [KeyboardInterrupt, RuntimeError])
def test_an_interruption_keeps_what_was_generated_and_a_failure_leaves_nothing(generator, tmp_path, stop):
    class StopLater(LogitsProcessor):
        def __call__(self, input_ids, scores):
            if input_ids.shape[1] == 200 + 130:
                raise stop
            return scores

    request = {
        "inputs": small_raw(seconds=2),
        "duration": 60,
        "events": [(1, 0.5, "left"), (9, 0.5, "right")],
        "seed": 1,
    }
    with pytest.raises(stop):
        generator.to_file(tmp_path / "a_raw.fif", logits_processor=[StopLater()], **request)
    assert [file.name for file in tmp_path.iterdir()] == ["a_raw.fif"] * (stop is KeyboardInterrupt)
    if stop is KeyboardInterrupt:
        kept = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
        expected = generator(**request | {"duration": 1.3, "events": request["events"][:1]})
        np.testing.assert_allclose(kept.get_data(), expected.get_data(), rtol=1e-6)
        assert list(kept.annotations.description) == ["left"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_command_saves_every_rollout_however_often_it_is_interrupted(
    number, small_model, cli, tmp_path, monkeypatch
):
    def interrupting(method):
        return lambda *arguments: (method(*arguments), signal.raise_signal(number))[0]

    for name in ("append", "save"):
        monkeypatch.setattr(PieceWriter, name, interrupting(getattr(PieceWriter, name)))
    before = signal.getsignal(number)
    status, printed = cli("generate", small_model[0], "--duration", 60, "--rollouts", 3, "-o", tmp_path / "a_raw.fif")
    names = [f"a_{index}_raw.fif" for index in (1, 2, 3)]
    assert status == 130 and all(name in printed for name in names) and signal.getsignal(number) == before
    assert sorted(file.name for file in tmp_path.iterdir()) == names
    assert [mne.io.read_raw_fif(tmp_path / name).n_times for name in names] == [100] * 3


def test_a_copy_of_the_folder_gives_the_same_samples_in_a_new_process_without_our_import(
    generator, small_model, tmp_path
):
    shutil.copytree(small_model[0], tmp_path / "copy")
    script = """
import sys, numpy, transformers
generator = transformers.pipeline("meg-generation", model="copy", trust_remote_code=True)
numpy.save("samples.npy", generator(duration=1, seed=5).get_data())
generator.save_pretrained("saved")
"""
    environment = {**os.environ, "HF_MODULES_CACHE": str(tmp_path / "modules")}
    subprocess.run([warm.python(plain=True), "-c", script], cwd=tmp_path, env=environment, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "samples.npy"), generator(duration=1, seed=5).get_data())
    assert [file.name for file in (tmp_path / "saved").glob("*.py")] == ["load_meg_transformers.py"]
    assert "custom_pipelines" not in json.loads((tmp_path / "saved/config.json").read_text())


@pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
@pytest.mark.parametrize("system", ["ctf", "kit"])
def test_other_helmets_train_generate_and_plot(system, tmp_path):
    raw = simulate(duration=8, system=system, sfreq=100).raw
    trained = meg_transformers.train(
        "gpt2meg-tiny", raw, tmp_path / "run", max_steps=1, settings=QUICK | {"num_hidden_layers": 1}
    )
    generator = pipeline("meg-generation", model=trained.model, feature_extractor=trained.feature_extractor)
    generator.to_file(tmp_path / "a_raw.fif", raw, duration=0.1)
    generated = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    image, _ = mne.viz.plot_topomap(generated.get_data().std(axis=1), generated.info, show=False)
    assert generated.ch_names == raw.copy().pick("meg").ch_names and np.nanstd(image.get_array()) > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": [(1, 0.5, "lefty")]}, "Unknown condition 'lefty'.*Did you mean 'left'"),
        ({"subject": "07"}, "Unknown subject '07'"),
        ({"duration": 0}, "at least one sample"),
        ({"duration": float("nan")}, "at least one sample"),
        ({"duration": 1e9}, "the limit is 86,400"),
        ({"events": [(1000, 500, "left")]}, "milliseconds"),
        ({"events": ["left"]}, r"\(onset in seconds"),
    ],
)
def test_a_mistaken_request_is_explained(generator, options, message):
    with pytest.raises(InputError, match=message):
        generator(**options)


def test_a_model_without_conditions_continues_a_prompt_that_has_events(small_model, tmp_path):
    trained = meg_transformers.train("ar-tiny", data := small_model[1], tmp_path / "ar")
    assert len(trained.feature_extractor.condition_names) > 1
    generator = pipeline("meg-generation", model=str(tmp_path / "ar"))
    found, expected = (generator(data, duration=0.1, seed=0, prompt_events=each) for each in (None, "none"))
    np.testing.assert_array_equal(found.get_data(), expected.get_data())
