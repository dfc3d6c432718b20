"""Stimuli on their way into a generator, and their names on the way out."""

import json

import mne
import numpy as np
import pytest
from small_data import small_raw
from transformers import pipeline

import meg_transformers as mt
from meg_transformers import InputError
from meg_transformers.hub.resources import resource
from meg_transformers.recordings.finding import read_recording
from meg_transformers.recordings.stimuli import read_condition_vectors, read_covariates

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
NAMES = ["лицо", "don’t", "a;b", "c:d", "100%41"]


def generator_of(raw, **options):
    model, extractor = mt.from_preset("jointmeg-tiny", raw, **options)
    return pipeline("meg-generation", model=model, feature_extractor=extractor)


@pytest.fixture(scope="module")
def generator():
    events = [(1 + i, 0.8, name) for i, name in enumerate([*NAMES, "1"])] + [(8, 0.2, "face"), (8, 0.3, "tone")]
    return generator_of(small_raw(12, 3, 100, labels=()), events=events)


def test_a_schedule_gets_the_durations_and_the_joined_conditions_of_training(generator):
    notes = generator(duration=3, events=[(0.2, "1"), (2, "tone"), (2, "face")], seed=0).annotations
    assert (notes.description.tolist(), notes.duration.tolist()) == (["1", "face/tone"], [0.8, 0.3])


def test_an_events_array_needs_its_rate(generator):
    with pytest.raises(InputError, match="Pass it as sfreq="):
        generator(duration=1, events=np.array([[80, 0, 1]]))
    assert generator(duration=1, events=np.array([[80, 0, 1]]), sfreq=160).annotations.onset.tolist() == [0.5]


def test_any_name_of_a_condition_is_read_back_from_a_file(generator, tmp_path):
    generator.to_file(tmp_path / "a-epo.fif", trials=dict.fromkeys(NAMES, 1), tmax=0.1)
    generator.to_file(tmp_path / "a_raw.fif", events=list(enumerate(NAMES)), duration=5)
    assert len(mne.read_epochs(tmp_path / "a-epo.fif").event_id) == len(NAMES)
    for name in ("a-epo.fif", "a_raw.fif"):
        assert sorted(read_recording(tmp_path / name).events.labels) == sorted(NAMES)


def test_a_covariates_mean_changes_nothing_and_another_unit_is_refused():
    raw, envelope = small_raw(20, 3, 100, labels=()), np.random.default_rng(1).standard_normal((1, 2000))
    raw._data[:, 5:] += raw._data.std(1, keepdims=True) * envelope[:, :-5]
    made = []
    for offset in (0, 500):
        extra = mne.io.RawArray(envelope + offset, mne.create_info(["envelope"], 100, "misc"))
        generator = generator_of(raw.copy().add_channels([extra], True), settings={"covariates": "envelope"})
        made.append(generator(covariates={"envelope": envelope[0, :200] + offset}, seed=0).get_data("mag")[0])
    assert np.corrcoef(made)[0, 1] > 0.99 and np.corrcoef(made[1][5:], envelope[0, :195])[0, 1] > 0.4
    for wrong in (1e3 * envelope[0] + 500, 1e-3 * envelope[0] + 500, envelope[0]):
        with pytest.raises(InputError, match="its unit is another"):
            generator(covariates={"envelope": wrong})


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "", '""'])
def test_a_first_sample_that_is_missing_is_refused_with_its_line(tmp_path, cell):
    (tmp_path / "a.csv").write_text(f"envelope\n{cell}\n0.5\n1.5\n")
    with pytest.raises(InputError, match="line 2"):
        read_covariates(tmp_path / "a.csv", ["envelope"], 100)


def test_a_row_of_totals_is_no_condition(tmp_path):
    (path := tmp_path / "a.csv").write_text("condition,x,y\na,1,2\nb,3,5\nTotal,4,7\n")
    assert list(read_condition_vectors(path)[0]) == ["a", "b"]
    path.write_text("condition,x,y\na,1,2\nb,3,5\nTotal,9,7\n")
    with pytest.raises(InputError, match="may be a summary or a condition"):
        read_condition_vectors(path)


def test_no_preset_cuts_the_distribution_that_it_has_learnt():
    assert {json.loads(file.read_text())["top_p"] for file in resource("hub_configs").glob("*/generation*.json")} == {1}
