import json
import shutil

import mne
import numpy as np
import pytest
from small_data import contents, saved, small_raw


@pytest.fixture
def folder(tmp_path, monkeypatch, small_model):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(small_model[0], "model")
    shutil.copytree(small_model[0], "damaged")
    (tmp_path / "damaged/model.safetensors").write_bytes(b"half")
    saved(small_raw(), tmp_path / "a_raw.fif")
    saved(small_raw(seconds=0.5, labels=()), tmp_path / "short_raw.fif")
    (tmp_path / "notes_raw.fif").write_text("not a recording")
    (tmp_path / "unknown.tsv").write_text("onset\ttrial_type\n0.5\tup\n")
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/chapter.txt").write_text("years of work")
    return tmp_path


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train gpt2meg-tiny missing_raw.fif -o run", "missing_raw.fif does not exist"),
        ("train gpt2meg-tiny notes_raw.fif -o run", "Cannot read notes_raw.fif"),
        ("train gpt2meg-tiny short_raw.fif -o run", "'short_raw.fif' has no stretch"),
        ("train gpt2meg-tiny thesis -o run", "holds no recording"),
        ("train gpt2-meg a_raw.fif -o run", "Did you mean 'gpt2meg'"),
        ("train gpt2meg-tiny a_raw.fif -o model", "--overwrite"),
        ("train gpt2meg-tiny a_raw.fif -o model --resume", "--overwrite"),
        ("train gpt2meg-tiny notes_raw.fif -o model --overwrite", "Cannot read"),
        ("train gpt2meg-tiny a_raw.fif -o thesis --overwrite", "not an earlier result"),
        ("train model a_raw.fif -o model --overwrite", "would destroy the input"),
        ("train damaged a_raw.fif -o run", "damaged"),
        ("train gpt2meg-tiny a_raw.fif -o run --set learnig_rate=1", "Did you mean 'learning_rate'"),
        ("train gpt2meg-tiny a_raw.fif -o run --set learning_rate=fast", "wrong type"),
        ("train gpt2meg-tiny a_raw.fif -o run --set learning_rate=-1", "learning_rate"),
        ("train gpt2meg-tiny a_raw.fif -o run --set per_device_train_batch_size=0", "batch_size"),
        ("train gpt2meg-tiny a_raw.fif -o run --set hidden_size=50", "multiple of num_attention_heads"),
        ("train gpt2meg-tiny a_raw.fif -o run --set l_freq=70", "l_freq"),
        ("train gpt2meg-tiny a_raw.fif -o run --set split", "KEY=VALUE"),
        ("train flatgpt2-tiny a_raw.fif -o run", "fewer than the"),
        ("generate model --duration 1 -o a_raw.fif", "--overwrite"),
        ("generate model --duration 1 -o a_raw.fif --prompt a_raw.fif --overwrite", "would destroy the input"),
        ("generate model --duration 1 -o out.csv", "must end in .fif"),
        ("generate model --duration 1 -o b_raw.fif --events unknown.tsv", "Known conditions: 'left', 'right'"),
        ("generate model --duration 1 -o b_raw.fif --subject 7", "Unknown subject '7'"),
        ("generate model --duration 1 -o b_raw.fif --top-p 2", "top_p must be"),
        ("generate gpt2meg --duration 1 -o b_raw.fif", "is a preset"),
        ("generate nowhere --duration 1 -o b_raw.fif", "does not exist"),
        ("generate thesis --duration 1 -o b_raw.fif", "no config.json"),
        ("generate damaged --duration 1 -o b_raw.fif", "incomplete or damaged"),
        ("demo short_raw.fif", "has no stretch"),
        ("study bays -o study", "Did you mean 'bayes'"),
    ],
)
def test_a_mistake_gets_one_message_and_loses_nothing(cli, folder, command, message):
    before, entries = contents(folder), set(folder.iterdir())
    status, printed = cli(*command.split())
    assert status == 1 and printed.count("Error: ") == 1 and message in printed
    after = contents(folder)
    assert {path: after.get(path) for path in before} == before
    assert {path.name for path in set(folder.iterdir()) - entries} <= {"run.checkpoints"}


def test_train_prints_the_loss_beside_its_baseline_and_generate_takes_its_flags(cli, folder):
    status, printed = cli("train", "ar-tiny", "a_raw.fif", "--output", "ar")
    score = json.loads((folder / "ar/training.json").read_text())["scores"][0]
    assert status == 0 and f"{score['value']:.3f} (token frequencies alone: {score['baseline']:.3f})" in printed
    assert (
        "takes no conditions" in cli("generate", "ar", "--duration", 3, "-o", "b_raw.fif", "--events", "a_raw.fif")[1]
    )
    assert cli("generate", "ar", "--duration", 20, "-o", "b_raw.fif", "--rollouts", 2)[0] == 0
    assert cli("generate", "ar", "--duration", 20, "-o", "c_raw.fif", "--no-coupled")[0] == 0
    first, second, apart = (mne.io.read_raw(f"{name}_raw.fif").get_data() for name in ("b_1", "b_2", "c"))
    assert not np.array_equal(first, second)
    assert np.corrcoef(first)[0, 1] > 0.3 > np.corrcoef(apart)[0, 1]


def test_inspect_gives_the_facts_and_the_problems(cli, sample_path, folder):
    status, printed = cli("inspect", sample_path, "notes_raw.fif", "short_raw.fif", "--json")
    sample, notes, short = json.JSONDecoder().raw_decode(printed[printed.index("{\n") :])[0]["recordings"]
    assert status == 1 and "Cannot read" in notes["errors"][0] and "another helmet" in short["errors"][0]
    assert (sample["system"], sample["channels"]["grad"], sample["bads"]) == ("Neuromag", 204, [])
    assert sample["conditions"] == {"1": 7, "2": 8, "3": 8, "4": 6, "5": 1, "32": 1}
    assert sample["duration"] == pytest.approx(23.975, abs=1e-3)
    assert "MEG 2443" in " ".join(sample["warnings"]) and "--line-freq" in " ".join(sample["warnings"])
    assert "too short" in " ".join(short["warnings"])


def test_inspect_reads_a_prepared_set_and_warns_of_units(cli, folder):
    assert cli("prepare", "gpt2meg-tiny", "a_raw.fif", "--subject", "07", "-o", "set")[0] == 0
    printed = cli("inspect", "set")[1]
    assert "subject     07" in printed and "'left' × 14" in printed
    raw = small_raw()
    raw._data *= 1e15
    assert "implausible in SI units" in cli("inspect", saved(raw, folder / "ft_raw.fif"))[1]


def test_the_demo_ends_with_a_recording_a_figure_and_a_report(cli, folder):
    status, printed = cli("demo", "a_raw.fif", "--max-steps", 2, "--duration", 8)
    assert status == 0 and "AR with correlated noise" in printed
    names = {path.name for path in (folder / "demo").glob("[!.]*")}
    assert names == {"generated_raw.fif", "overview.png", "report.html", "metrics.json", "model"}
    generated = mne.io.read_raw(folder / "demo/generated_raw.fif")
    assert list(generated.annotations.description) == list(small_raw().annotations.description[:7])


def test_the_demo_refuses_a_preset_that_generates_nothing(cli, folder):
    status, printed = cli("demo", "--preset", "megxl-tiny")
    assert status == 1 and "'gpt2meg-tiny'" in printed and not (folder / "demo").exists()


def test_the_trigger_mask_reaches_the_reader(cli, folder):
    line = np.zeros((1, 6000))
    line[0, 1000:1050], line[0, 2000:2050] = 3, 5
    line[0, 1500:2500] += 256
    stim = mne.io.RawArray(line, mne.create_info(["STI 014"], 200.0, "stim"))
    saved(small_raw(labels=()).add_channels([stim], force_update_info=True), folder / "b_raw.fif")
    assert "conditions  '3' × 1, '5' × 1\n" in cli("inspect", "b_raw.fif", "--trigger-mask", 255)[1]
