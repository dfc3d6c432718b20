import mne
import numpy as np
import pandas as pd
import pytest
from scipy.signal import oaconvolve

from meg_transformers import InputError
from meg_transformers.simulation import simulate, write_simulation


def test_an_envelope_adds_its_response_of_the_stated_size_and_nothing_else():
    plain, speech = (simulate(duration=60, sfreq=100, snr=0, line_freq=None, envelope=size) for size in (0, 0.5))
    added, envelope = speech.raw.get_data("meg") - plain.raw.get_data("meg"), speech.raw.get_data("envelope")
    expected = oaconvolve(envelope, speech.envelope_response.data, axes=1)[:, : envelope.shape[1]]
    np.testing.assert_allclose(added, expected, atol=1e-4 * expected.std())
    assert np.sort(added.std(1) / plain.raw.get_data("meg").std(1))[-20:].mean() == pytest.approx(0.5, rel=0.25)
    assert envelope.min() >= 0 and plain.envelope_response is None and not plain.condition_vectors


def test_responses_are_linear_in_vectors_that_follow_from_the_names():
    simulation = simulate(duration=1, conditions=12, vector_size=3)
    design = np.column_stack([np.ones(12), list(simulation.condition_vectors.values())])
    responses = np.array([each.data.ravel() for each in simulation.evoked.values()])
    left = responses - design @ np.linalg.lstsq(design, responses)[0]
    assert left.std() < 1e-6 * responses.std(0).mean()
    other = simulate(duration=1, conditions=["tone"], vector_size=3, seed=5)
    np.testing.assert_array_equal(other.evoked["tone"].data, simulation.evoked["tone"].data)
    with pytest.raises(InputError, match="evoked task"):
        simulate("words", vector_size=3)


def test_their_truth_is_written_and_can_be_replaced(tmp_path):
    options = {"duration": 4, "sfreq": 100, "envelope": 1, "vector_size": 2}
    root, truth = write_simulation(tmp_path / "bids", **options), simulate(**options)
    prefix = f"{root}/derivatives/truth/sub-01/sub-01_task-evoked"
    table = pd.read_csv(f"{prefix}_vectors.tsv", sep="\t", index_col="condition")
    np.testing.assert_allclose(table.loc["face"], truth.condition_vectors["face"], atol=1e-6)
    kernel = mne.read_evokeds(f"{prefix}_envelope_ave.fif")[0].data
    np.testing.assert_allclose(kernel, truth.envelope_response.data, atol=1e-5 * kernel.max())
    write_simulation(root, duration=4, sfreq=100, overwrite=True)
    assert not list(root.rglob("*vectors*")) + list(root.rglob("*envelope*"))
