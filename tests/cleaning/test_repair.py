"""`repair` gives the user's own recording back, with what is marked filled in."""

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jointmeg_cases import closed_form
from scalp import NAMES, scalp_raw

from meg_transformers import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")


@pytest.fixture(scope="module")
def generator():
    """It never saw O1 good."""
    raw = scalp_raw(seed=1)
    raw.info["bads"] = ["O1"]
    return closed_form("jointmeg-tiny", raw)


def error(found, truth, *picks, **times):
    """The share of the variance that is left, which counts sign and size."""
    estimate, values = (each.get_data(*picks, **times) for each in (found, truth))
    return (estimate - values).var() / values.var()


def marked(raw, onset, duration, label, channels=()):
    raw.annotations.append(raw.first_time + onset, duration, label, [list(channels)])
    return raw


def test_all_but_the_marked_samples_stay_as_they_were(generator):
    truth = scalp_raw(20, sfreq=250)
    others = mne.create_info(["STI", "EOG"], 250, ["stim", "eog"])
    truth.add_channels([mne.io.RawArray(np.ones((2, truth.n_times)), others)], force_update_info=True)
    raw = marked(marked(truth.copy(), 5, 2, "BAD_pop", ["P3"]), 1, 0.5, "face")
    raw.info["bads"] = ["C3", "O1"]
    raw["C3", :], raw["O1", :], raw["P3", 1250:1750] = 0.0, np.nan, 1e-2
    before = raw.copy()
    repaired = generator.repair(raw)

    expected = np.zeros(raw.get_data().shape, bool)
    expected[[NAMES.index("C3"), NAMES.index("O1")]] = expected[NAMES.index("P3"), 1250:1750] = True
    np.testing.assert_array_equal(repaired.get_data() != raw.get_data(), expected)
    assert not mne.utils.object_diff(repaired.info, truth.info) and repaired.first_samp == 1234
    assert error(repaired, truth, "C3") < 0.03 and error(repaired, truth, "P3", tmin=5, tmax=7) < 0.03
    assert error(repaired, truth, "O1") < 0.2  # from the geometry
    notes = {(each["description"], *each.get("ch_names", ())) for each in repaired.annotations}
    assert notes == {("face",), ("repaired/pop", "P3"), ("repaired/channel", "C3"), ("repaired/channel", "O1")}
    np.testing.assert_array_equal(raw.get_data(), before.get_data())
    assert raw.info["bads"] == ["C3", "O1"] and raw.annotations == before.annotations


@settings(max_examples=12)
@given(st.lists(st.tuples(st.sampled_from(NAMES), st.integers(0, 590), st.integers(1, 300)), min_size=1, max_size=4))
def test_no_marked_value_reaches_the_result(generator, marks):
    raw, mask = scalp_raw(6), np.zeros((len(NAMES), 600), bool)
    for name, start, length in marks:
        marked(raw, start / 100, min(length, 600 - start) / 100, "bad", [name])
        mask[NAMES.index(name), start : start + length] = True
    spoilt = raw.copy()
    spoilt._data[mask] = 1.0
    first, second = (generator.repair(each).get_data() for each in (raw, spoilt))
    np.testing.assert_allclose(first, second, atol=1e-10)
    np.testing.assert_array_equal(first[~mask], raw.get_data()[~mask])


@pytest.mark.parametrize("reference", ["average", ["Cz"], ["T7", "T8"]])
def test_another_reference_than_the_models_gives_the_right_sign_and_size(generator, reference):
    truth = scalp_raw(20, seed=2).set_eeg_reference(reference)
    raw = truth.copy()
    raw.info["bads"], raw["FC1", :] = ["FC1"], 0.0
    assert error(generator.repair(raw), truth, "FC1") < 0.1


def test_a_short_gap_is_bridged_and_a_long_one_stays_bad(generator):
    truth = scalp_raw(20, seed=3).filter(None, 15)
    raw = marked(marked(truth.copy(), 4, 0.04, "BAD_gap"), 10, 2, "BAD_gap")
    raw[:, 400:404] = raw[:, 1000:1200] = 0.0
    repaired = generator.repair(raw)
    assert error(repaired, truth, start=400, stop=404) < 0.1 and not repaired.get_data(start=1000, stop=1200).any()
    assert repaired.annotations.description.tolist() == ["repaired/gap", "BAD_gap"]


def test_a_channel_with_no_position_that_the_model_never_saw_stays_bad(generator):
    raw = scalp_raw(10).rename_channels({"O1": "X9"})
    raw.info["chs"][NAMES.index("O1")]["loc"][:], raw.info["bads"] = np.nan, ["X9"]
    with pytest.warns(DataWarning, match="'X9' cannot be filled in"):
        repaired = generator.repair(raw)
    assert repaired.info["bads"] == ["X9"] and np.array_equal(repaired.get_data(), raw.get_data())


def test_epochs_keep_their_numbers_log_and_metadata(generator):
    raw = scalp_raw(30, seed=4)
    events = mne.make_fixed_length_events(raw, start=1, duration=2)
    metadata = pd.DataFrame({"trial": range(len(events))})
    truth = mne.Epochs(raw, events, tmin=-0.2, tmax=1, metadata=metadata, preload=True).drop([2, 5], "looked away")
    epochs = truth.copy().apply_function(lambda values: 0 * values, "Pz")
    epochs.info["bads"] = ["Pz"]
    repaired = generator.repair(epochs)
    assert repaired.drop_log == truth.drop_log and repaired.metadata.equals(truth.metadata)
    assert np.array_equal(repaired.events, truth.events) and repaired.baseline == truth.baseline
    assert error(repaired, truth, "Pz") < 0.03 and not repaired.info["bads"]


def test_it_beats_interpolation_on_the_real_recording(sample_path):
    raw = mne.io.read_raw(sample_path, preload=True).pick("mag").del_proj()
    generator, truth = closed_form("jointmeg-tiny", raw.copy().crop(0, 19)), raw.copy().crop(19.2)
    later, hidden = truth.copy(), raw.ch_names[3::10]
    later.apply_function(lambda values: 0 * values + 1e-9, hidden).info["bads"] = hidden
    filled = generator.repair(later), later.copy().interpolate_bads(origin=(0, 0, 0.04))
    ours, theirs = (np.mean([error(each, truth, name) for name in hidden]) for each in filled)
    assert ours < min(0.15, theirs)
