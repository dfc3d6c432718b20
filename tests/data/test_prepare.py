import json
import os

import datasets
import mne
import numpy as np
import pytest
import safetensors.numpy
from small_data import QUICK, saved, small_raw

import meg_transformers
from meg_transformers import DataWarning, InputError
from meg_transformers.data.sampler import Sampler, Windows
from meg_transformers.data.store import PreparedData
from meg_transformers.outputs import read_json
from meg_transformers.recordings import cache


@pytest.fixture
def files(tmp_path):
    labels = [("left", "right"), ("10", "9", "left")]
    return [saved(small_raw(seed=i, labels=labels[i]), tmp_path / "in" / f"sub-0{i}_raw.fif") for i in range(2)]


@pytest.fixture
def preprocessed(monkeypatch):
    """The names of the recordings that were really preprocessed."""
    names, real = [], cache.preprocess
    monkeypatch.setattr(
        cache, "preprocess", lambda recording, *rest: names.append(recording.name) or real(recording, *rest)
    )
    return names


def prepare(data, output, **options):
    return meg_transformers.prepare("gpt2meg-tiny", data, output, **options)


def test_the_store_is_a_datasets_data_set_of_the_extractors_tokens(files, tmp_path):
    prepared = prepare(files, tmp_path / "set")
    expected = prepared.extractor(files[1])
    rows = datasets.load_from_disk(tmp_path / "set")
    assert set(rows) == {"train", "validation", "test"}
    row = rows["test"][-1]
    arrays = safetensors.numpy.load(row["arrays"])
    assert row["recording"] == 1 and arrays["input_ids"].dtype == np.uint8
    np.testing.assert_array_equal(arrays["input_ids"], expected["input_ids"][0, :, row["start"] : row["stop"]])
    tens = rows["train"].filter(lambda row: row["subject"] == "01" and "10" in row["conditions"])
    assert set(tens["recording"]) == {1} and len(tens) > 1
    noted = mne.io.read_raw(files[1]).annotations
    for each in tens:
        within = (100 * noted.onset >= each["start"]) & (100 * noted.onset < each["stop"])
        assert set(each["conditions"]) == set(noted.description[within])
    across_rows = prepared.read("train", 1, 500, 1100)
    for name, values in across_rows.items():
        np.testing.assert_array_equal(values, expected[name][0, ..., 500:1100])
    text = "".join(file.read_text() for file in (tmp_path / "set").rglob("*.json"))
    assert str(tmp_path) not in text and "_raw.fif" not in text
    assert not (tmp_path / "set.partial").exists()


def test_file_order_and_parallel_work_change_nothing(files, tmp_path):
    first, second = prepare(files, tmp_path / "a"), prepare(files[::-1], tmp_path / "b", jobs=2)
    assert first.extractor.condition_names == ["no stimulus", "9", "10", "left", "right"]
    assert first.extractor.to_dict() == second.extractor.to_dict()
    assert first.dataset["train"]["arrays"][:] == second.dataset["train"]["arrays"][:]


def test_scales_see_neither_held_out_data_nor_bad_stretches_nor_bad_channels(tmp_path):
    raws = [small_raw(seconds=60), small_raw(seconds=60, seed=1)]
    raws[0].annotations.append(10, 2, "BAD_move")
    raws[1].info["bads"] = [raws[1].ch_names[4]]
    spoiled = [raw.copy() for raw in raws]
    spoiled[0]._data[:, 2000:2400] *= 1000
    spoiled[0]._data[:, -1000:] *= 1000
    spoiled[1]._data[4] *= 1000
    with pytest.warns(DataWarning, match="masked"):
        first, second = (prepare(data, tmp_path / name).extractor for data, name in ((raws, "a"), (spoiled, "b")))
    np.testing.assert_allclose(second.iqr, first.iqr, rtol=1e-4)
    np.testing.assert_allclose(second.peak, first.peak, rtol=1e-4)


def test_windows_stay_inside_their_spans_and_depend_on_seed_and_index_alone(tmp_path):
    raw = small_raw(seconds=14)
    raw.annotations.append([3, 9.5], [5.5, 0], ["BAD_move", "EDGE"])
    prepared, cuts = prepare(raw, tmp_path / "set"), []
    places = Windows(prepared.spans("train"), 65)
    windows = Sampler(lambda draw: cuts.append(places[draw.item][1:]), len(places), 4000, 0)
    for index in [*range(4000), 7]:
        windows[index]
    assert cuts[-1] == cuts[7]
    for start, stop in ((0, 300), (850, 950)):
        inside = [cut for cut in cuts if cut[1] > start and cut[0] < stop]
        assert (min(inside)[0], max(inside)[1]) == (start, stop)


def test_a_bad_file_is_named_and_the_finished_ones_are_kept(files, tmp_path, preprocessed):
    (tmp_path / "in" / "sub-00_run-2_raw.fif").write_bytes(b"no recording")
    with pytest.raises(InputError, match=r"(?s)1 of 3 recordings.*sub-00_run-2_raw\.fif"):
        prepare(tmp_path / "in", tmp_path / "set")
    assert not (tmp_path / "set").exists() and len(preprocessed) == 2
    saved(small_raw(seed=5), tmp_path / "in" / "sub-00_run-2_raw.fif")
    saved(small_raw(seed=6), files[1])
    assert len(prepare(tmp_path / "in", tmp_path / "set").recordings) == 3
    assert preprocessed[2:] == ["sub-00_run-2_raw.fif", "sub-01_raw.fif"]


def test_an_interrupted_run_continues_to_the_same_result(files, tmp_path, preprocessed, monkeypatch):
    def die_in_the_second_file(signal, path):
        if len(preprocessed) == 2:
            raise KeyboardInterrupt
        save_header(signal, path)

    save_header = cache.Signal.save_header
    monkeypatch.setattr(cache.Signal, "save_header", die_in_the_second_file)
    with pytest.raises(KeyboardInterrupt):
        prepare(files, tmp_path / "set")
    resumed = prepare(files, tmp_path / "set")
    assert preprocessed == [files[0].name, files[1].name, files[1].name]
    assert resumed.dataset["train"]["arrays"][:] == prepare(files, tmp_path / "whole").dataset["train"]["arrays"][:]


def test_changed_files_and_settings_are_noticed(files, tmp_path, preprocessed):
    before = prepare(files, tmp_path / "set").extractor.iqr
    prepare(files, tmp_path / "set")
    assert len(preprocessed) == 2
    with pytest.raises(InputError, match="settings have changed.*overwrite=True"):
        prepare(files, tmp_path / "set", settings={"h_freq": 40})
    saved(small_raw(seed=9), files[0])
    with pytest.raises(InputError, match="sub-00_raw.fif' is new or has changed"):
        prepare(files, tmp_path / "set")
    assert (prepare(files, tmp_path / "set", overwrite=True).extractor.iqr[0] != before[0]).all()


def test_a_set_from_an_earlier_reader_is_refused_and_is_renewed_on_request(files, tmp_path, preprocessed):
    manifest = read_json(prepare(files[0], tmp_path / "set").folder / "prepared.json") | {"format_version": 1}
    del manifest["reader_version"]
    (tmp_path / "set/prepared.json").write_text(json.dumps(manifest))
    (tmp_path / "set/.meg-transformers.json").unlink()
    with pytest.raises(InputError, match="earlier release.*overwrite=True"):
        prepare(files[0], tmp_path / "set")
    with pytest.raises(InputError, match="earlier release, which misread"):
        meg_transformers.train("gpt2meg-tiny", tmp_path / "set", tmp_path / "model")
    assert len(preprocessed) == 1 and prepare(files[0], tmp_path / "set", overwrite=True).manifest.reader_version > 1


def test_a_copy_of_a_recording_cannot_leak_into_another_split(files, tmp_path):
    copy = saved(small_raw(seed=0), tmp_path / "sub-09_raw.fif")
    with pytest.warns(DataWarning, match="holds the same samples"):
        for unit in ("recording", "subject"):
            first, _, second = prepare([*files, copy], tmp_path / unit, settings={"split": unit}).recordings
            assert first.spans == second.spans


def test_namesakes_of_one_size_and_time_stay_two_recordings(tmp_path):
    paths = [saved(small_raw(seed=seed, labels=()), tmp_path / str(seed) / "a_raw.fif") for seed in (0, 1)]
    for path in paths:
        os.utime(path, (0, 0))  # as unpacked from an archive
    assert len(prepare(paths, tmp_path / "set").recordings) == 2


def test_training_takes_a_prepared_set_but_not_one_for_another_model(files, tmp_path):
    prepare(files, tmp_path / "set")
    direct, indirect = (
        meg_transformers.train("gpt2meg-tiny", data, tmp_path / name, max_steps=2, settings=QUICK)
        for data, name in ((files, "a"), (tmp_path / "set", "b"))
    )
    assert direct.scores == indirect.scores
    with pytest.raises(InputError, match="prepared for another model"):
        meg_transformers.train("ar-tiny", tmp_path / "set", tmp_path / "c")
    with pytest.raises(InputError, match="'h_freq' cannot change data that is already prepared"):
        meg_transformers.train("gpt2meg-tiny", tmp_path / "set", tmp_path / "c", settings={"h_freq": 30})


def test_a_set_from_a_later_release_asks_for_an_upgrade(files, tmp_path):
    manifest = read_json(prepare(files, tmp_path / "set").folder / "prepared.json")
    (tmp_path / "set/prepared.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade meg-transformers"):
        PreparedData(tmp_path / "set")


def test_paths_may_begin_at_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    saved(small_raw(), tmp_path / "a_raw.fif")
    meg_transformers.prepare("repeat", "~/a_raw.fif", "~/set")
    meg_transformers.train("repeat", "~/set", "~/model")
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["a_raw.fif", "model", "set"]
    with pytest.raises(InputError, match="would destroy the input"):
        meg_transformers.train("~/model", "~/a_raw.fif", "~/model", overwrite=True)
