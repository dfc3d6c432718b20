import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_data import saved, small_raw

from meg_transformers import DataWarning, InputError
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.finding import read_recording
from meg_transformers.recordings.reader import read_events
from meg_transformers.recordings.tables import read_list

CLEAN = "onset,duration,trial_type\n1.5,0.25,café\n2.125,n/a,house\n3,0,café\n"
EXPECTED = [(1.5, 0.25, "café"), (2.125, 0.0, "house"), (3.0, 0.0, "café")]
VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301").encode(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"')
    .replace("2.125", '"2,125"')
    .replace("0.25", '"0,25"')
    .encode(),
    "header case and spaces": CLEAN.replace("onset,duration,trial_type", " Onset (s), DURATION ,Trial Type").encode(),
    "a comment, and NULs": CLEAN.replace("house", "house\0").replace("\n3", "\n# second block\n3").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "title rows": f"sep=,\nStimulus onset list, run 1\n\n{CLEAN}".encode(),
    "unsorted": "onset,duration,trial_type\n3,0,café\n1.5,0.25,café\n2.125,,house\n".encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "milliseconds by name": "onset_ms,duration (ms),trial_type\n1500,250,café\n2125,0,house\n3000,0,café\n".encode(),
}


def rows(events):
    return list(zip(events.onsets.round(6).tolist(), events.durations.tolist(), events.labels, strict=True))


@pytest.fixture
def table(tmp_path):
    def read(content, **options):
        (tmp_path / "events.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_events(tmp_path / "events.csv", None, 100, **options)

    return read


def with_triggers(trace, names=("STI 014",), first_samp=0):
    raw = small_raw(seconds=np.shape(trace)[-1] / 200, labels=())
    stim = mne.io.RawArray(np.atleast_2d(trace).astype(float), mne.create_info(list(names), 200, "stim"))
    raw.add_channels([stim], force_update_info=True)
    return mne.io.RawArray(raw.get_data(), raw.info, first_samp=first_samp)


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_table_reads_the_same_however_it_was_saved(table, variant):
    assert rows(table(VARIANTS[variant])) == EXPECTED


def test_every_kind_of_source_gives_the_same_conditions(tmp_path):
    trace = np.zeros(1200)
    trace[201:203], trace[700] = 3, 12  # too short to survive resampling
    raw = with_triggers(trace, first_samp=5000)
    array = np.array([[5201, 0, 3], [5700, 0, 12]])
    mne.write_events(tmp_path / "a-eve.fif", array)
    frame = pd.DataFrame({"onset": [1.005, 3.5], "duration": np.nan, "trial_type": [3.0, 12.0]})
    frame.to_csv(tmp_path / "a.csv")
    annotations = mne.Annotations([1.005, 3.5], 0, ["3", "12"])
    given = [
        None,
        array,
        tmp_path / "a-eve.fif",
        tmp_path / "a.csv",
        frame,
        annotations,
        [(3.5, 0, 12), (1.005, None, "3")],
    ]
    recordings = [read_recording(raw, events=events) for events in given]
    recordings.append(read_recording(raw.copy().pick("meg").set_annotations(annotations)))
    recordings.append(read_recording(saved(raw.copy().pick("meg"), tmp_path / "a_raw.fif")))  # finds a-eve.fif
    for recording in recordings:
        assert rows(recording.events) == [(1.005, 0, "3"), (3.5, 0, "12")]


def test_the_samples_triggers_are_those_that_mne_finds(sample_path):
    raw = mne.io.read_raw_fif(sample_path)
    expected, events = mne.find_events(raw), read_recording(sample_path).events
    assert events.labels == [str(code) for code in expected[:, 2]] and len(events) == 31
    assert np.rint(events.onsets * raw.info["sfreq"]).tolist() == (expected[:, 0] - raw.first_samp).tolist()


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        ([(0, 200), (1, 1), (3, 9), (2, 1), (0, 389)], [(1.005, "3")]),  # lines that switch a sample apart
        ([(255, 200), (254, 10), (255, 390)], [(1.0, "1")]),  # a line that rests high
        (
            [(0, 100), (3, 100), (2, 100), (3, 100), (1, 100), (2, 100)],
            [(0.5, "3"), (1, "2"), (1.5, "3"), (2, "1"), (2.5, "2")],
        ),
        ([(0, 200), (-32767, 5), (0, 395)], [(1.0, "32769")]),
    ],
)
def test_awkward_trigger_lines(runs, expected):
    events = read_recording(with_triggers(np.repeat(*zip(*runs, strict=True)))).events
    assert [(onset, label) for onset, _, label in rows(events)] == expected


def test_several_trigger_channels_need_a_choice():
    traces = np.zeros((2, 600))
    traces[0, 100], traces[1, 300] = 1, 2
    raw = with_triggers(traces, ["photodiode", "button"])
    with pytest.raises(InputError, match="'photodiode', 'button'.*stim_channel="):
        read_recording(raw)
    assert read_recording(raw, stim_channel="button").events.labels == ["2"]


def test_triggers_beside_annotations_are_reported_and_can_be_chosen():
    trace = np.zeros(800)
    trace[[100, 300]] = 1
    raw = with_triggers(trace).set_annotations(mne.Annotations([3], [0], ["cough"]))
    with pytest.warns(DataWarning, match="2 triggers and 1 annotations"):
        assert read_recording(raw).events.labels == ["1", "1"]
    assert read_recording(raw, events="annotations").events.labels == ["cough"]


def test_the_public_events_files_are_read_as_they_are(shared):
    folder = shared / "recordings/events"
    for name, column in {"ds000248": "trial_type", "ds000117": "stim_type", "meg-masc": "word"}.items():
        expected = pd.read_csv(folder / f"{name}_events.tsv", sep="\t", keep_default_na=False, na_values=["n/a"])
        expected = expected.dropna(subset=column)
        with pytest.warns(DataWarning, match="stim_type") if name == "ds000117" else np.errstate():
            events = read_events(folder / f"{name}_events.tsv", None, 100, "word" if column == "word" else None)
        assert events.counts() == expected[column].value_counts().to_dict()
        assert events.onsets == pytest.approx(np.sort(expected["onset"]))


def test_only_na_and_empty_cells_are_missing(table):
    words = ["null", "NA", "None", "nan", "007", "n/a", "", '"Stop', "=1+1"]
    with pytest.warns(DataWarning, match="2 rows"):
        events = table("onset\ttrial_type\n" + "".join(f"{i}\t{word}\n" for i, word in enumerate(words)))
    assert events.labels == ["null", "NA", "None", "nan", "007", '"Stop', "=1+1"]


def test_several_plausible_label_columns_are_listed(table):
    content = "onset,colour,shape,rt\n1,red,round,0.4\n"
    with pytest.raises(InputError, match="'colour', 'shape'.*label_column="):
        table(content)
    assert table(content, label_column="Shape").labels == ["round"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,label\n1,a\n", "no column called 'onset'"),
        ("onset,trial_type\n#VALUE!,a\n", "onset is '#VALUE!'"),
        ("onset,trial_type\nsoon,a\n", "line 2: onset is 'soon'"),
        ('onset,trial_type\n"1,234",a\n', "not plainly a number"),
        ("onset;trial_type\n1,5;a\n2.5;b\n", "not plainly a number"),
        ("onset,trial_type\n1,5,a\n", "3 cells stand under 2 headers"),
        ("onset,duration,trial_type\n1,-2,a\n", "cannot be negative"),
        ("onset,Onset,trial_type\n1,2,a\n", "more than one column"),
        (b"PK\x03\x04", "spreadsheet workbook"),
        ("", "It is empty"),
    ],
)
def test_an_ambiguous_table_is_refused(table, content, message):
    with pytest.raises(InputError, match=message):
        table(content)


def test_events_beyond_the_recording_are_counted_and_other_units_refused():
    raw = small_raw(seconds=10, labels=())
    with pytest.warns(DataWarning, match="2 of 4 events begin outside"):
        events = read_recording(raw, events=[(-1, "a"), (1, "a"), (9, "b"), (11, "c")]).events
    assert events.labels == ["a", "b"]
    for onsets in ([1000, 4000, 8000], [0, 200, 800, 1600]):
        with pytest.raises(InputError, match="milliseconds or samples"):
            read_recording(raw, events=[(onset, "a") for onset in onsets])


def test_the_later_event_takes_over_and_no_duration_means_the_default():
    events = Events.create([0.1, 0.3], [0.9, 0], ["a", "b"])
    with pytest.warns(DataWarning, match="1 of 2 events overlap"):
        timeline = events.timeline(["no stimulus", "a", "b"], 10, 10, default_duration=0.5)
    assert timeline.tolist() == [0, 1, 1, 2, 2, 2, 2, 2, 0, 0]
    with pytest.raises(InputError, match="Unknown condition 'b'.*'a'"):
        events.timeline(["no stimulus", "a"], 10, 10, 0.5)


@pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
@given(st.lists(st.tuples(st.integers(0, 199), st.integers(1, 40), st.sampled_from("abc")), max_size=12), st.randoms())
def test_a_timeline_ignores_row_order_and_survives_a_round_trip(triples, random):
    names = ["no stimulus", "a", "b", "c"]
    in_seconds = [(start / 100, length / 100, label) for start, length, label in triples]
    timeline = read_events(in_seconds, None, 100).timeline(names, 200, 100, 0.5)
    random.shuffle(in_seconds)
    assert (read_events(in_seconds, None, 100).timeline(names, 200, 100, 0.5) == timeline).all()
    assert (Events.from_timeline(timeline, names, 100).timeline(names, 200, 100, 0.5) == timeline).all()
    assert all(timeline[start] > 0 for start, _, _ in triples)


def test_a_data_frame_keeps_its_other_columns_as_a_table_does(table):
    cells = {"onset": [2.0, 1.0, 3.0], "word": ["cat", "the", None], "Sentence ID": [8, 7, 9], "note": [None, "x", "y"]}
    frame = pd.DataFrame(cells)
    expected = {"word": ["the", "cat"], "sentence_id": ["7", "8"], "note": ["x", None]}
    assert read_events(frame, None, 100, "word").columns == expected
    assert table(frame.to_csv(index=False), label_column="word").columns == expected


@pytest.mark.filterwarnings("error::meg_transformers.DataWarning")
def test_one_trial_type_beside_several_values_is_reported(table):
    content = "onset,trial_type,value,sample\n1,STATUS,face,100\n2,STATUS,house,200\n"
    with pytest.warns(DataWarning, match="one condition.*'value' names.*label_column="):
        assert table(content).labels == ["STATUS", "STATUS"]
    assert table(content, label_column="value").labels == ["face", "house"]


def test_nan_is_a_missing_time_but_a_label(table):
    with pytest.warns(DataWarning, match="1 rows"):
        assert rows(table("onset,duration,trial_type\nnan,0,a\n2,NaN,nan\n4,NA,c\n")) == [(2, 0, "nan"), (4, 0, "c")]
    with pytest.warns(DataWarning, match="2 of the events"):
        assert rows(read_events([(np.nan, 0, "a"), (2, np.nan, "b"), (3, 0, np.nan)], None, 100)) == [(2, 0, "b")]


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("onset_ms\t", "500 1,500 12,250", None),
        ("onset_ms\t", "1,500 12,250", None),
        ("onset_ms;", "500 1.500 12.250", None),
        ("onset\t", "500 1,500", None),
        ("onset_ms\t", "500.0 1,500.0", [0.5, 1.5]),
        ("onset\t", "1.500 3", [1.5, 3]),
        ("onset\t", "1,500 12,250", [1.5, 12.25]),
        ("onset;", "1,500 3", [1.5, 3]),
    ],
)
def test_a_mark_that_may_stand_between_thousands_is_refused(table, header, cells, expected):
    content = f"{header}trial_type\n" + "".join(f"{cell}{header[-1]}a\n" for cell in cells.split())
    if expected is None:
        with pytest.raises(InputError, match="is '1[.,]500', which is not plainly a number"):
            table(content)
    else:
        assert table(content).onsets.tolist() == expected


@pytest.mark.parametrize(
    ("cells", "expected"),
    [("1,000 1", "1,000 1"), ("1.000 1", "1.000 1"), ("1.000 2.000", "1 2"), ("3,0 nan", "3 nan")],
)
def test_labels_are_merged_only_as_spellings_of_one_code(table, cells, expected):
    content = "onset\ttrial_type\n" + "".join(f"{row}\t{cell}\n" for row, cell in enumerate(cells.split()))
    assert table(content).labels == expected.split()


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [("Windows-1251", ["лицо", "дом"]), ("Windows-1252", ["café", "thé"]), ("MacRoman", ["Häuser", "größe"])],
)
def test_an_old_code_page_is_read_and_said_aloud(table, encoding, labels):
    with pytest.warns(DataWarning, match=f"read as {encoding}.*{labels[0]}"):
        assert table(f"onset,trial_type\n1,{labels[0]}\n2,{labels[1]}\n".encode(encoding)).labels == labels


def test_a_code_page_that_a_word_cannot_tell_is_shown_as_it_was_read(table):
    with pytest.warns(DataWarning, match="save it as UTF-8") as caught:
        (label,) = table("onset,trial_type\n1,niño\n".encode("cp1252")).labels
    assert repr(label) in str(caught[0].message)


@pytest.mark.filterwarnings("error::meg_transformers.DataWarning")
@pytest.mark.parametrize(
    "labels", ["ʃ θ ə ŋ ɑː", "顔 家", "← → ± µ °", "é è ê ë à â", "😀 😢", "é x", "звук tone", "a猫b лицоX ßÆ"]
)
def test_utf_8_is_never_taken_for_a_code_page(table, labels):
    expected = labels.split() * 200
    assert table("onset,trial_type\n" + "".join(f"{i},{x}\n" for i, x in enumerate(expected))).labels == expected


def test_a_list_loses_what_a_spreadsheet_puts_around_its_items(tmp_path):
    (tmp_path / "words.csv").write_text('"the"\r\nof,\r\n,\r\n"edge,",,\r\n1,000\r\ndon\'t;\r\n', "utf-8-sig")
    assert read_list(tmp_path / "words.csv") == ["the", "of", "edge,", "1,000", "don't"]
    (tmp_path / "words.csv").write_text("the,1200\nof,800\n")
    with pytest.raises(InputError, match="line 1.*more than one cell"):
        read_list(tmp_path / "words.csv")
