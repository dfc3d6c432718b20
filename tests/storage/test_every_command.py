"""Every command that writes obeys the one rule. A new command fails here until it has a case."""

import inspect
import shutil
from functools import partial
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from small_data import contents, saved
from tiny_runs import SETTINGS, recording
from transformers import AutoModel

import meg_transformers
from meg_transformers import demo
from meg_transformers.cli.main import app
from meg_transformers.evaluation import compare
from meg_transformers.models.biocodec import convert_biocodec
from meg_transformers.reports.report import Report
from meg_transformers.storage.ownership import INVENTORY
from meg_transformers.studies import attention
from meg_transformers.studies.common.frame import Outcome

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
MODELS = Path(__file__).parents[1] / "fixtures/format_1/models"
WRITERS = {
    command.callback.__name__: inspect.signature(command.callback).parameters
    for command in app.registered_commands
    if command.callback.__name__ not in ("inspect", "push")  # these write nothing here
}
TINY = "--max-steps 1 --set validation_windows=2 --set hidden_size=8 --set num_attention_heads=2 --set bf16=false"
# The arguments, the output, the work folders beside it, and a file of the result that can be passed for `{input}`.
CASES = {
    "classify": ("{classifier} a_raw.fif --events {input}", "out.tsv", [], ""),
    "clean": ("a_raw.fif --events {input}", "out_raw.fif", ["out_raw_report"], ""),
    "compare": ("a_raw.fif b_raw.fif --events {input}", "out", [], "metrics.json"),
    "convert": ("biocodec {input}", "out", [], "model.safetensors"),
    "cross_validate": ('a_raw.fif --permutations 0 --folds 2 --set decoders=["waveform"]', "out", [], None),
    "decode": (f"{MODELS}/megxl-words-tiny a_raw.fif --events {{input}}", "out.tsv", [], ""),
    "demo": (
        "a_raw.fif --preset gpt2meg-stream-tiny --max-steps 1 --duration 2 --events {input}",
        "out",
        [],
        "generated_raw.fif",
    ),
    "evaluate": (f"{MODELS}/biocodec-tiny b_raw.fif --events {{input}}", "out", [], "report.html"),
    "generate": (f"{MODELS}/gpt2meg-tiny --duration 1.5 --events {{input}}", "out_raw.fif", [], ""),
    "prepare": ("repeat a_raw.fif --events {input}", "out", ["out.partial"], "prepared.json"),
    "simulate": ("--duration 4 --sfreq 100 --line-freq 0", "out", [], None),
    "study": ("attention a_raw.fif --events {input}", "out", ["out.runs"], "table.tsv"),
    "synthesize": (f"{MODELS}/eeg2meg-tiny a_raw.fif --steps 1 --events {{input}}", "out_raw.fif", [], ""),
    "train": (f"gpt2meg-tiny a_raw.fif {TINY} --events {{input}}", "out", ["out.checkpoints"], "training.json"),
}
EVENTS = "onset\ttrial_type\n0.5\tface\n1.2\thouse\n"
# Names that results, or their scratch, have elsewhere.
FOREIGN = ("config.json", "metrics.json", "notes.txt", "model_best.safetensors", "checkpoint-best/optimizer.pt")


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    for seed, name in enumerate("ab"):
        saved(recording(duration=20, seed=seed), folder / f"{name}_raw.fif")
    (folder / "events.tsv").write_text(EVENTS)
    return folder


@pytest.fixture(scope="module")
def classifier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("classifier") / "model"
    meg_transformers.train("classifier-tiny", recording(), folder, settings={"use_network": False})
    return folder


@pytest.fixture(params=WRITERS)
def command(request, cli, recordings, tmp_path, monkeypatch):
    """Run the command in a folder of its own. What only takes time, and writes nothing, is cut out."""
    shutil.copytree(recordings, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for module in (compare, demo):
        monkeypatch.setattr(module, "add_comparison", lambda *arguments: None)
    monkeypatch.setattr(demo, "plot_overview", lambda *arguments, **options: Figure())
    monkeypatch.setattr(demo, "train", partial(demo.train, settings=SETTINGS["gpt2meg-stream-tiny"]))
    monkeypatch.setattr(Report, "_write_page", lambda report, path: path.write_text(report.title))
    monkeypatch.setattr(
        convert_biocodec, "load_original", lambda path: AutoModel.from_pretrained(MODELS / "biocodec-tiny")
    )
    monkeypatch.setattr(
        attention, "run", lambda study: Outcome([study.step("a", lambda: {"a": 1})], lambda _: None, "")
    )
    name = request.param
    arguments, output, work, _ = CASES[name]
    classifier = request.getfixturevalue("classifier") if name == "classify" else None

    def run(*flags, source="events.tsv"):
        given = arguments.format(input=source, classifier=classifier).split()
        return cli(name.replace("_", "-"), *given, "--output", output, *flags)

    flags = [[f"--{flag}"] for flag in ("overwrite", "resume") if flag in WRITERS[name]]
    run.name, run.output, run.work, run.flags = name, tmp_path / output, [tmp_path / each for each in work], flags
    return run


def plant(folder, names):
    """Add files of the user's, where no file has the name yet."""
    planted = {folder / name: b"{}" for name in names if not (folder / name).exists()}
    for path, content in planted.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return planted


def test_somebody_elses_file_or_folder_is_refused_whatever_the_flags(command, tmp_path):
    for place in (command.output, *command.work):
        plant(tmp_path, [place.name]) if place.suffix in (".fif", ".tsv") else plant(place, FOREIGN)
        before = contents(tmp_path)
        for flags in ([], *command.flags):
            status, printed = command(*flags)
            assert status == 1 and "somebody else's" in printed and contents(tmp_path) == before
        shutil.rmtree(place) if place.is_dir() else place.unlink()


def test_foreign_files_and_inputs_outlive_every_later_run(command, tmp_path):
    status, printed = command()
    assert status == 0, printed
    result = contents(tmp_path)
    if (own := CASES[command.name][3]) is not None:
        for flags in ([], *command.flags):
            status, printed = command(*flags, source=command.output / own)
            assert status == 1 and contents(tmp_path) == result
            assert "would destroy the input" in printed or (command.name == "prepare" and not flags)

    homes = [place for place in (command.output, *command.work) if place.is_dir()]
    folders = [tmp_path, *homes, *(path for home in homes for path in home.rglob("*") if path.is_dir())]
    planted = {path: content for folder in folders for path, content in plant(folder, FOREIGN[:-1]).items()}
    planted |= {path: content for home in homes for path, content in plant(home, FOREIGN[-1:]).items()}
    source = folders[len(homes)] / "their_events.tsv"
    source.write_text(EVENTS)
    planted[source] = source.read_bytes()
    before = contents(tmp_path)
    assert command(source=source)[0] == 1 and contents(tmp_path) == before
    for flags in (*command.flags, None):
        if flags is None:  # as the first release left it
            for record in list(tmp_path.rglob(INVENTORY)):
                record.unlink()
            source.touch()
        status, printed = command(*flags or ["--overwrite"], source=source)
        assert status == 0, printed
        after = contents(tmp_path)
        assert {path: after.get(path) for path in planted} == planted
        assert set(after) >= set(before) and not [path for path in after if path.match("*.kept") or "_new" in str(path)]
