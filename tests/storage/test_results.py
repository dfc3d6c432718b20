"""The helper through which every result is written."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from small_data import contents

from meg_transformers import DataWarning, InputError
from meg_transformers.storage import Output, OutputFormat, read_or_make
from meg_transformers.storage.edits import merge_edits
from meg_transformers.storage.ownership import INVENTORY

NOTES = OutputFormat("notes", lambda folder: [], marker="a")
KILLED = """
import os, pathlib, signal, sys
from meg_transformers.storage import Output, OutputFormat
rename, left = pathlib.Path.rename, [int(sys.argv[2])]
def dying(*paths):
    if (count := left.pop()) == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    left.append(count - 1)
    return rename(*paths)
pathlib.Path.rename = dying
with Output(sys.argv[1], OutputFormat("notes", lambda folder: [], marker="a"), True).writing() as folder:
    for name in "ac":
        (folder / name).write_text("new")
"""


def write(place, overwrite=False, **files):
    with Output(place, NOTES, overwrite).writing() as folder:
        for name, text in files.items():
            (folder / name).write_text(text)


def texts(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*")}


@pytest.mark.parametrize("renames", [0, 1, 3, 5])
def test_the_next_run_undoes_what_a_killed_one_had_moved(tmp_path, renames):
    write(tmp_path / "out", a="old", b="old")
    before = contents(tmp_path)
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path / "out", str(renames)]).returncode == -signal.SIGKILL
    assert (tmp_path / "out/a").exists() == (renames == 0)  # a mix of the two never looks finished
    Output(tmp_path / "out", NOTES, overwrite=True)
    assert contents(tmp_path) == before and not list(tmp_path.rglob("*.partial"))


def test_a_failed_move_leaves_the_earlier_result(tmp_path, monkeypatch):
    def failing(path, target):
        if path.name == "c":
            raise OSError("no room")
        return rename(path, target)

    write(tmp_path / "out", a="old", b="old")
    before, rename = contents(tmp_path), Path.rename
    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises(OSError, match="out is as it was"):
        write(tmp_path / "out", True, a="new", c="new")
    assert contents(tmp_path) == before


def test_the_scratch_of_a_living_run_is_left_alone(tmp_path):
    with Output(tmp_path / "out", NOTES).writing() as folder:
        (folder / "a").write_text("new")
        write(tmp_path / "other", a="other")
    assert texts(tmp_path / "out") == {"a": "new"}


def test_a_file_that_was_edited_is_kept_and_one_that_is_in_the_way_is_not_replaced(tmp_path):
    write(tmp_path / "out", a="old", b="old", c="old")
    (tmp_path / "out/b").write_text("edited")
    (tmp_path / "out/d").write_text("theirs")
    with pytest.warns(DataWarning, match="kept as b.kept"):
        write(tmp_path / "out", True, a="new", b="new")
    assert texts(tmp_path / "out") == (expected := {"a": "new", "b": "new", "b.kept": "edited", "d": "theirs"})
    with pytest.raises(InputError, match="not ours to replace.*out_new"):
        write(tmp_path / "out", True, a="newer", d="newer")
    assert texts(tmp_path / "out") == expected and texts(tmp_path / "out_new") == {"a": "newer", "d": "newer"}


def test_a_record_cannot_claim_files_outside_its_folder(tmp_path):
    write(tmp_path / "out", a="old")
    (tmp_path / "thesis").write_text("years")
    (tmp_path / "out/link").symlink_to(tmp_path)
    record = json.loads((tmp_path / "out" / INVENTORY).read_text())
    record["files"] |= dict.fromkeys(["../thesis", str(tmp_path / "thesis"), "link/thesis"], "")
    (tmp_path / "out" / INVENTORY).write_text(json.dumps(record))
    write(tmp_path / "out", True, a="new")
    assert (tmp_path / "thesis").read_text() == "years"


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_known_under_any_name(tmp_path, link):
    write(tmp_path / "out", a="old")
    link(tmp_path / "out/a", tmp_path / "alias")
    with pytest.raises(InputError, match="would destroy the input"):
        Output(tmp_path / "out", NOTES, True, [tmp_path / "alias"])


def test_edits_of_a_card_are_merged_with_its_new_facts():
    original, new = (
        "# Model\n\nSteps: {}\n\nData: 5 s\n{}\n## Use\n".format(*facts) for facts in ((1, ""), (2, "More\n"))
    )
    edited = original.replace("# Model", "# Our model") + "\nLicence: MIT\n"
    assert merge_edits(original, edited, new) == new.replace("# Model", "# Our model") + "\nLicence: MIT\n"
    with pytest.warns(DataWarning, match="lines that you rewrote"):
        assert "Steps: one\n" in merge_edits(original, original.replace("Steps: 1", "Steps: one"), new)


def test_a_damaged_intermediate_result_is_computed_again(tmp_path):
    def cached(text):
        return read_or_make(
            tmp_path / "step", lambda path: json.loads(path.read_text()), lambda path: path.write_text(text)
        )

    assert cached("[1]") == cached("[2]") == [1]
    (tmp_path / "step").write_text("[1")
    with pytest.warns(DataWarning, match="computed again"):
        assert cached("[3]") == [3]
