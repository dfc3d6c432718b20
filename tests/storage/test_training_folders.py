"""What `train` and `prepare` do to the files around them, and to their own damaged ones."""

import json
import shutil
from pathlib import Path

import pytest
from small_data import QUICK, contents, cut_short, saved, small_raw
from transformers import AutoModel

import meg_transformers
from meg_transformers import DataWarning, InputError, MEGTrainer
from meg_transformers.data.store import PreparedData
from meg_transformers.storage.checkpoints import sound_checkpoint
from meg_transformers.storage.layout import cached_files
from meg_transformers.storage.ownership import INVENTORY

FIXTURES = Path(__file__).parents[1] / "fixtures/format_1"
SETTINGS = QUICK | {"hidden_size": 8, "num_attention_heads": 2, "eval_steps": 2, "validation_windows": 2}
SETTINGS |= {"per_device_train_batch_size": 2, "save_total_limit": 2, "lr_scheduler_type": "constant"}


def train(data="a_raw.fif", output="run", max_steps=4, **options):
    return meg_transformers.train("gpt2meg-tiny", data, output, max_steps=max_steps, settings=SETTINGS, **options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    train(saved(small_raw(seconds=15, channels=3), folder / "a_raw.fif"), folder / "run")
    return folder


@pytest.fixture
def lab(finished, tmp_path, monkeypatch):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def without_records(folder):
    for record in list(folder.rglob(INVENTORY)) + list(folder.rglob("models.json")):
        record.unlink()


@pytest.mark.parametrize("recorded", [True, False])
def test_resuming_keeps_the_users_files_and_edits(lab, recorded):
    if not recorded:
        without_records(lab)
    theirs = [saved(small_raw(seconds=1, channels=3), lab / "run/generated_raw.fif"), lab / "run/notes.txt"]
    theirs += [lab / "run.checkpoints/checkpoint-2/notes.txt"]
    for path in theirs[1:]:
        path.write_text("mine")
    card, before = lab / "run/README.md", contents(lab)
    card.write_text(card.read_text().replace("library_name:", "license: mit\nlibrary_name:") + "\nOur remark.\n")
    score = train(max_steps=8, resume=True).scores[0]
    assert all(path.read_bytes() == before[path] for path in theirs)
    assert list(theirs[2].parent.iterdir()) == theirs[2:]
    assert all(text in card.read_text() for text in ("license: mit", "Our remark.", f"{score.value:.3f} |"))


def test_a_model_folder_of_the_first_release_is_replaced_and_keeps_its_edits(lab):
    shutil.copytree(FIXTURES / "models/ar-tiny", "old")
    with Path("old/README.md").open("a") as card:
        card.write("\nOur remark.\n")
    train(output="old", max_steps=1, overwrite=True)
    assert Path("old/README.md").read_text().endswith("\nOur remark.\n")
    assert {path.name for path in Path("old").iterdir()} == {path.name for path in Path("run").iterdir()}
    assert "# GPT2MEG" in Path("old/README.md").read_text()


@pytest.mark.parametrize("recorded", [True, False])
def test_resuming_does_not_replace_a_model_from_elsewhere(lab, recorded):
    if not recorded:
        without_records(lab)
    shutil.rmtree("run")
    shutil.copytree(FIXTURES / "models/ar-tiny", "run")
    with pytest.raises(InputError, match="overwrite=True"):
        train(resume=True)


def test_recordings_in_the_output_or_in_a_namesake_of_the_scratch_stay(lab):
    shutil.move("a_raw.fif", "run")
    train(".", max_steps=1, overwrite=True)
    Path("study.partial").mkdir()
    shutil.move("run/a_raw.fif", "study.partial")
    with pytest.raises(InputError, match="study.partial.*somebody else's"):
        meg_transformers.prepare("repeat", "study.partial", "study")
    assert [path.name for path in Path("study.partial").iterdir()] == ["a_raw.fif"]


def test_a_checkpoint_or_a_parent_model_that_is_read_is_not_replaced(lab):
    for marker in list(lab.rglob("complete.json")):  # as after a kill
        marker.unlink()
    before = contents(lab)
    for model, settings in (
        ("run.checkpoints/checkpoint-4", {}),
        ("megxl-tiny", {"codec": "run.checkpoints/checkpoint-2"}),
    ):
        with pytest.raises(InputError, match="would destroy the input"):
            meg_transformers.train(model, "a_raw.fif", "run", settings=settings, overwrite=True)
    assert contents(lab) == before
    with pytest.raises(InputError, match="would destroy the input"):
        meg_transformers.train("megxl-tiny", "a_raw.fif", "run", settings={"codec": "run"}, overwrite=True)


@pytest.mark.parametrize(("step", "kept"), [(1, "No checkpoint .*replaced-1"), (3, "checkpoint-2; .*replaced-1")])
def test_an_interrupted_overwrite_keeps_the_earlier_model_and_run(lab, monkeypatch, step, kept):
    def interrupt(self, *arguments, **options):
        if self.state.global_step == step:
            raise KeyboardInterrupt
        return compute_loss(self, *arguments, **options)

    model, checkpoint = contents(lab / "run"), (lab / "run.checkpoints/checkpoint-4/optimizer.pt").read_bytes()
    compute_loss = MEGTrainer.compute_loss
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match=f"as it was.*{kept}"):
        patch.setattr(MEGTrainer, "compute_loss", interrupt)
        train(overwrite=True, seed=1)
    assert contents(lab / "run") == model and checkpoint in contents(lab / "run.checkpoints").values()
    train(resume=True, seed=1)
    assert json.loads((lab / "run/training.json").read_text())["seed"] == 1 and not list(lab.glob("*/replaced-*"))


def test_an_overwrite_that_cannot_start_leaves_the_earlier_run_as_it_was(lab):
    Path("b_raw.fif").write_text("no recording")
    shutil.copytree("run", "run.checkpoints/checkpoint-100", ignore=shutil.ignore_patterns(".*"))
    before, copy = contents(lab), contents(lab / "run.checkpoints/checkpoint-100")
    with pytest.raises(InputError, match="Cannot read"):
        train("b_raw.fif", overwrite=True)
    assert contents(lab) == before
    train(max_steps=1, overwrite=True)
    assert contents(lab / "run.checkpoints/checkpoint-100") == copy


@pytest.mark.parametrize("recorded", [True, False])
def test_weights_that_the_user_saved_into_the_folder_are_kept(lab, recorded):
    if not recorded:
        without_records(lab)
    model = AutoModel.from_pretrained("run")
    model.head.weight.data *= 2
    model.save_pretrained("run")
    tuned = Path("run/model.safetensors").read_bytes()
    with pytest.warns(DataWarning, match="kept as model.safetensors.kept"):
        train(resume=True)
    assert Path("run/model.safetensors.kept").read_bytes() == tuned


@pytest.mark.parametrize("recorded", [True, False])
def test_a_damaged_checkpoint_gives_way_to_the_one_before_or_to_a_message(lab, finished, recorded):
    if not recorded:
        without_records(lab)
    folder = lab / "run.checkpoints"
    for path in folder.glob("checkpoint-4/[!.]*"):
        content = path.read_bytes()
        cut_short(path)
        with pytest.warns(DataWarning, match=f"{path.name}.*goes back to checkpoint-2"):
            assert sound_checkpoint(folder, True) == folder / "checkpoint-2"
        path.write_bytes(content)
    (folder / "checkpoint-4/optimizer.pt").unlink()
    with pytest.warns(DataWarning, match="goes back to checkpoint-2"):
        train(resume=True)
    assert (lab / "run/model.safetensors").read_bytes() == (finished / "run/model.safetensors").read_bytes()
    for path in folder.glob("checkpoint-*/model.safetensors"):
        cut_short(path)
    with pytest.raises(InputError, match="damaged.*overwrite=True"):
        train(resume=True)
    cut_short(folder / "run.json")
    with pytest.raises(InputError, match="run.json is missing or damaged"):
        train(resume=True)


@pytest.mark.parametrize("recorded", [True, False])
def test_any_damaged_file_of_a_prepared_set_gives_a_message_and_overwrite_rebuilds_it(lab, recorded):
    meg_transformers.prepare("repeat", "a_raw.fif", "set")
    whole = contents(lab / "set")
    if not recorded:
        without_records(lab)
    for path in set(whole) - {lab / "set" / INVENTORY}:
        for damage in (cut_short, Path.unlink, lambda path: path.write_text("{}")):
            damage(path)
            # An empty description of the columns is harmless, since the Arrow files hold them too.
            if recorded or path.name != "dataset_info.json" or damage is cut_short:
                with pytest.raises(InputError, match="damaged"):
                    PreparedData("set")
            path.write_bytes(whole[path])
    cut_short(arrow := next(lab.glob("set/train/*.arrow")))
    with pytest.raises(InputError, match="damaged.*overwrite=True"):
        meg_transformers.prepare("repeat", "a_raw.fif", "set")
    meg_transformers.prepare("repeat", "a_raw.fif", "set", overwrite=True)
    assert arrow.read_bytes() == whole[arrow]


@pytest.mark.parametrize("ending", [".json", ".f32", ".warnings"])
def test_a_damaged_file_in_the_scratch_is_made_again_and_the_users_stay(lab, ending):
    Path("b_raw.fif").write_text("no recording")
    with pytest.raises(InputError, match="1 of 2"):
        meg_transformers.prepare("repeat", ["a_raw.fif", "b_raw.fif"], "set")
    cut_short(next(path for path in cached_files(lab / "set.partial") if path.suffix == ending))
    shutil.copy2("a_raw.fif", "set.partial")
    resumed, whole = (meg_transformers.prepare("repeat", "a_raw.fif", name) for name in ("set", "whole"))
    assert resumed.dataset["train"]["arrays"][:] == whole.dataset["train"]["arrays"][:]
    assert [path.name for path in lab.glob("set.partial/[!.]*")] == ["a_raw.fif"]
