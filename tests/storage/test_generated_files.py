"""What `generate` and `decode` do to the file at their output."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import mne
import pytest
from small_data import contents, saved
from tiny_runs import recording

from meg_transformers.recordings.write import PieceWriter

MODELS = Path(__file__).parents[1] / "fixtures/format_1/models"
KILLED = """
import os, signal, sys
from meg_transformers.storage import Output, OutputFormat
with Output(sys.argv[1], OutputFormat("recording", list)).scratch() as scratch:
    (scratch / "samples").write_bytes(bytes(1000))
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture
def generate(cli, tmp_path, monkeypatch):
    """Generate two seconds into `a_raw.fif`. `meanwhile` is called after the first."""
    monkeypatch.chdir(tmp_path)
    append = PieceWriter.append

    def run(*flags, meanwhile=lambda: None):
        monkeypatch.setattr(PieceWriter, "append", lambda *arguments: (append(*arguments), meanwhile()))
        return cli("generate", MODELS / "ar-tiny", "--duration", 2, "--output", "a_raw.fif", *flags)

    return run


def test_a_file_that_appears_meanwhile_stays_beside_the_new_one(generate):
    status, printed = generate(meanwhile=lambda: Path("a_raw.fif").write_text("theirs"))
    assert status == 1 and "a_new_raw.fif" in printed and Path("a_raw.fif").read_text() == "theirs"
    assert mne.io.read_raw_fif("a_new_raw.fif").n_times == 200


def test_an_interrupted_overwrite_keeps_both(generate):
    generate()
    whole = Path("a_raw.fif").read_bytes()
    status, printed = generate("--overwrite", meanwhile=lambda: signal.raise_signal(signal.SIGINT))
    assert status == 130 and "a_raw.fif is as it was" in printed and "is in a_interrupted_raw.fif" in printed
    assert Path("a_raw.fif").read_bytes() == whole and mne.io.read_raw_fif("a_interrupted_raw.fif").n_times == 100


def test_a_full_disk_gets_a_true_message(generate, tmp_path):
    def fill_disk():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    status, printed = generate(meanwhile=fill_disk)
    assert status == 1 and "a_raw.fif was not written" in printed and "kept" not in printed
    assert not list(tmp_path.iterdir())


def test_the_next_run_clears_what_a_killed_one_left(generate, tmp_path):
    with subprocess.Popen([sys.executable, "-c", KILLED, "a_raw.fif"]) as killed:
        assert killed.wait() == -signal.SIGKILL
    Path(".a_raw.fif.mine.partial").write_text("theirs")
    assert len(list(tmp_path.iterdir())) == 2 and generate()[0] == 0
    assert {path.name for path in tmp_path.iterdir()} == {"a_raw.fif", ".a_raw.fif.mine.partial"}


@pytest.mark.parametrize("given", ["s_raw.fif", "."])
def test_events_that_a_search_finds_are_an_input(cli, tmp_path, monkeypatch, given):
    monkeypatch.chdir(tmp_path)
    saved(recording(duration=5), tmp_path / "s_raw.fif")
    Path("s_events.tsv").write_text("onset\tlabel\tword_1\tscore_1\n1\tthe\tthe\t0.5\n")  # even one that we wrote
    before = contents(tmp_path)
    status, printed = cli("decode", MODELS / "megxl-words-tiny", given, "--output", "s_events.tsv", "--overwrite")
    assert status == 1 and "would destroy the input" in printed and contents(tmp_path) == before
