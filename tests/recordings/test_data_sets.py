"""LibriBrain, Armeni and MEG-MASC are read as they come. `test_data_sets_page.py` trains on them."""

import shutil
from functools import partial

import data_set_stand_ins as stand_ins
import h5py
import mne
import numpy as np
import pandas as pd
import pytest
from small_data import cut_short, saved, small_raw

from meg_transformers import DataWarning, InputError, MEGXLFeatureExtractor, Source
from meg_transformers.recordings.finding import read_recording, search
from meg_transformers.recordings.reader import read_events

pytestmark = pytest.mark.filterwarnings("error::meg_transformers.DataWarning")
LAYOUTS = {
    "libribrain": (stand_ins.libribrain, "0", "silence"),
    "libribrain-serialized": (partial(stand_ins.libribrain, below="serialized"), "0", "silence"),
    "armeni": (stand_ins.armeni, "001", "silence"),
    "masc-flat": (partial(stand_ins.meg_masc, flat=True), "01", "sound"),
    "masc-original": (partial(stand_ins.meg_masc, flat=False), "01", "sound"),
}
WORDS = MEGXLFeatureExtractor(word_head="pooled")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_root_gives_the_samples_and_the_words(layout, tmp_path):
    write, subject, pause = LAYOUTS[layout]
    write(tmp_path)
    recording = read_recording(tmp_path)
    values = stand_ins.samples(round(recording.raw.info["sfreq"]))
    np.testing.assert_allclose(1e15 * recording.raw.get_data([3, 1], 7, 2000), values[[3, 1], 7:2000], atol=1e-3)
    assert (recording.subject, recording.line_freq, recording.spans.tolist()) == (subject, 50, [[0, values.shape[1]]])
    counts = recording.events.counts()
    assert (counts["word"], counts["phoneme"], counts[pause]) == (200, 200, stand_ins.WORDS.count("night"))

    words = WORDS.usable_words(WORDS.read(tmp_path))
    assert words.texts.tolist() == [word.lower() for word in stand_ins.WORDS]
    np.testing.assert_allclose(words.onsets, stand_ins.ONSETS)
    if layout != "armeni":  # which names no sentences
        np.testing.assert_array_equal(np.diff(words.sentences) != 0, np.diff(stand_ins.SENTENCES) != 0)


def test_libribrain_takes_positions_from_its_list_or_else_from_the_neuromag_helmet(tmp_path):
    path = stand_ins.libribrain(tmp_path, "serialized")
    stamp, info = Source(path).stamp(), Source(path).open().info
    np.testing.assert_allclose([channel["loc"][:3] for channel in info["chs"]], stand_ins.POSITIONS)
    assert (info["highpass"], info["lowpass"]) == (0.1, 125)
    (listed := tmp_path / "meg_sensors_information.json").write_text('[{"ch_name": "MEG0111", "loc": [1, 2]}]')
    with pytest.raises(InputError, match="^[^ ]*meg_sensors_information.json is not a list of sensors"):
        Source(path).open()
    listed.unlink()
    helmet = mne.channels.read_meg_canonical_info("neuromag")
    expected = helmet["chs"][[name.replace(" ", "") for name in helmet.ch_names].index("MEG2641")]
    np.testing.assert_array_equal(Source(path).open().info["chs"][3]["loc"], expected["loc"])
    assert Source(path).stamp() != stamp


def test_libribrain_counts_a_recording_once_beside_its_raw_file(tmp_path):
    path = stand_ins.libribrain(tmp_path)
    raw = saved(small_raw(2), tmp_path / "Sherlock1/sub-0/ses-1/meg/sub-0_ses-1_task-Sherlock1_run-1_meg.fif")
    (other := path.parents[1] / "preproc").mkdir()
    shutil.copy(raw, other)
    sources, passed_over = search(tmp_path)
    assert [source.path for source in sources] == [path] and set(passed_over) == {raw, other}


def test_a_damaged_libribrain_file_is_named(tmp_path):
    path = stand_ins.libribrain(tmp_path)
    with h5py.File(path, "r+") as file:
        del file.attrs["sample_frequency"]
    with pytest.raises(InputError, match="lacks LibriBrain's attributes sample_frequency"):
        read_recording(tmp_path)
    cut_short(path)
    with pytest.raises(InputError, match="Cannot read .*_meg.h5.*copy it again"):
        read_recording(tmp_path)


def test_tables_that_a_spreadsheet_has_saved_again_give_their_words(tmp_path):
    for text in (
        'onset;type;value\n1,5;word_onset_01;"""door"""\n2;word_onset_01;"""sp"""\n',
        "Sherlock 1\nKind,Segment,TimeMEG\nWord,door,1.5\nsilence,,2\n",
    ):
        (tmp_path / "events.csv").write_text(text)
        events = read_events(tmp_path / "events.csv", None, 100, "word")
        assert (events.labels, events.onsets.tolist()) == (["door"], [1.5])


def test_a_dict_in_a_table_is_never_run(tmp_path):
    trace, table = tmp_path / "ran", tmp_path / "events.tsv"
    for cell in (f"{{'kind': open({str(trace)!r}, 'w')}}", "{'kind': 'word', 'word': 'cut", "{'kind': 'word', **x}"):
        table.write_text(f"onset\ttrial_type\n1\t{{'kind': 'word'}}\n2\t{cell}\n")
        with pytest.raises(InputError, match="line 3: trial_type is .* not a dict of plain values"):
            read_events(table, None, 100)
    assert not trace.exists()


def test_the_real_meg_masc_table_gives_the_same_words_as_dicts(shared):
    flat = pd.read_csv(shared / "recordings/events/meg-masc_events.tsv", sep="\t").query("onset < 60")
    dicts = flat.drop(columns=["onset", "duration", "trial_type", "value", "sample"]).to_dict("records")
    original = flat[["onset", "duration"]].assign(trial_type=list(map(repr, dicts)))
    original.loc[len(original)] = (30.0, 2.0, "BAD_blink")
    with pytest.warns(DataWarning, match="mark bad data"):
        recording = WORDS.find(small_raw(61, 1, 25), events=original)[0].read()
    assert recording.events.labels == flat.word.dropna().tolist()
    assert recording.gaps.tolist() == [[750, 800]]
