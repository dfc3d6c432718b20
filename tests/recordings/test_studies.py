"""Subjects and labels are found in studies as labs keep them."""

import json

import pytest
from small_data import saved, small_raw

from meg_transformers import ClassifierFeatureExtractor, DataWarning, GPT2MEGFeatureExtractor, InputError
from meg_transformers.recordings.finding import find_recordings


def lab(root, *names):
    return [saved(small_raw(4, 3, 100, seed), root / f"{name}_raw.fif") for seed, name in enumerate(names)]


def subjects(data):
    return [source.read().subject for source in find_recordings(data)]


def labels(data, target):
    return [x.read().events.columns["recording"][0] for x in ClassifierFeatureExtractor(target=target).find(data)]


@pytest.mark.filterwarnings("error::meg_transformers.DataWarning")
@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["S001/a", "S001/b", "S002/a"], ["S001", "S001", "S002"]),
        (["subject01/session1/a", "subject01/session2/a", "subject02/a"], ["subject01", "subject01", "subject02"]),
        (["controls/HC_01/a", "patients/AD_01/a"], ["HC_01", "AD_01"]),
        (["P300/AB01/a", "P300/AB02/a"], ["AB01", "AB02"]),
        (["2023/AB01/a", "2023/AB02/a", "2024/AB03/a"], ["AB01", "AB02", "AB03"]),
        (["AB01/LD1/a", "AB01/LD2/a", "AB02/LD1/a", "AB02/LD2/a"], ["AB01", "AB01", "AB02", "AB02"]),
        (["2021/007/190523/a", "2021/012/190523/a"], ["007", "012"]),
        (["run1/a", "run2/a"], [None, None]),
        (["S1/sub-anna/a", "S1/sub-bea/a"], ["anna", "bea"]),
    ],
)
def test_a_folder_for_each_person_names_them(tmp_path, names, expected):
    lab(tmp_path, *names)
    assert subjects(tmp_path) == expected


def test_people_are_the_same_however_their_files_are_named_and_in_every_task(tmp_path):
    paths = lab(tmp_path, "S001/eeg/a", "S002/eeg/a")
    assert subjects(paths) == subjects([path.parents[1] for path in paths]) == ["S001", "S002"]
    assert GPT2MEGFeatureExtractor().fit(tmp_path).subject_names == ["S001", "S002"]
    # A model that knows no names takes a file from any folder.
    assert GPT2MEGFeatureExtractor().fit(small_raw(4, 3, 100))(paths[0])["subject_ids"].tolist() == [0]


@pytest.mark.parametrize("names", [("anna/a", "bea/a"), ("load1/a", "load2/a"), ("patients/01/a", "controls/01/a")])
def test_folders_that_may_be_people_or_conditions_are_pointed_out(tmp_path, names):
    lab(tmp_path, *names)
    with pytest.warns(DataWarning, match="people or conditions.*sub-NAME"):
        assert subjects(tmp_path) == [None, None]


def test_namesakes_count_as_one_person_with_a_message(tmp_path):
    lab(tmp_path, "rest/P1/a", "task/P1/a", "task/P2/a")
    with pytest.warns(DataWarning, match="several folders called 'P1'"):
        assert subjects(tmp_path) == ["P1", "P1", "P2"]


@pytest.mark.parametrize(
    "content",
    [
        b"file,subject,dose\nin/a_raw.fif,01,1.5\nin/b_raw.fif,sub-02,3\n",
        "Our study\r\n\r\nDose;Subject ID;File\r\n1,5;01;in\\a_raw.fif\r\n;;\r\n3,0;02; in\\b_raw.fif\r\n".encode(
            "utf-16"
        ),
    ],
)
def test_a_table_gives_subjects_and_labels_however_it_was_saved(tmp_path, content):
    lab(tmp_path, "in/a", "in/b", "in/unlisted")
    (table := tmp_path / "recordings.csv").write_bytes(content)
    assert subjects(table) == ["01", "02"] and labels(table, "dose") == ["1.5", "3"]
    with pytest.warns(DataWarning, match="unlisted_raw.fif.*not in recordings.csv"):
        assert labels(tmp_path, "dose") == ["1.5", "3"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("c_raw.fif,1", "line 2.*does not exist"),
        ("a_raw.fif,", "could be anyone's"),
        ("a_raw.fif,1\na_raw.fif,2", "listed twice"),
        ("a_raw.fif,S1\nb_raw.fif,s1", "Spell one person alike"),
        ("", "lists no recording"),
    ],
)
def test_a_faulty_table_is_explained(tmp_path, rows, message):
    lab(tmp_path, "a", "b")
    (tmp_path / "study.csv").write_text(f"file,subject\n{rows}\n")
    with pytest.raises(InputError, match=message):
        find_recordings(tmp_path / "study.csv")


def test_sessions_have_labels_of_their_own(tmp_path):
    lab(tmp_path, "sub-01/ses-a/x", "sub-01/ses-b/x")
    (tmp_path / "participants.tsv").write_text("participant_id\tage\tdrug\nsub-01\t30\tnone\n")
    (tmp_path / "sub-01/sub-01_sessions.tsv").write_text("session_id\tdrug\nses-b\tplacebo\nses-a\tverum\n")
    assert labels(tmp_path, "drug") == ["verum", "placebo"] and labels(tmp_path, "age") == ["30", "30"]


def test_inspect_counts_each_subjects_labels(cli, shared, tmp_path):
    (tmp_path / "study.csv").write_text(
        "file,subject,state\n"
        + "".join(f"{shared}/cohorts/flicker/subject0{n}/session{k}.edf,P{n},s{k}\n" for n in (1, 2) for k in (1, 2))
    )
    own = json.loads(cli("inspect", tmp_path / "study.csv", "--json")[1])["by_subject"]["P2"]
    assert own["recordings"] == 2 and own["conditions"]["rest"] == 16 and own["labels"] == {"state": {"s1": 1, "s2": 1}}
    assert "subject02   recordings: 2; '13 Hz' × 16" in cli("inspect", *sorted(shared.glob("cohorts/flicker/*"))[:2])[1]
