"""The authors' preprocessing, against MNE alone."""

import mne
import numpy as np
import pytest
from authors_steps import megxl_input
from small_data import saved, small_raw

from meg_transformers import DataWarning, LaBraMFeatureExtractor, MEGXLFeatureExtractor
from meg_transformers.recordings import whole_filtering

EXTRACTOR = MEGXLFeatureExtractor(authors_preprocessing=True)


def test_groups_of_channels_joined_files_and_bad_stretches_give_what_mne_gives(tmp_path, monkeypatch):
    monkeypatch.setattr(whole_filtering, "_VALUES_AT_ONCE", 20_000)
    parts = [small_raw(seconds, 6, 250, seed).crop(1) for seed, seconds in enumerate((9.5, 7.31))]
    raw = mne.concatenate_raws([mne.io.read_raw(saved(p, tmp_path / f"{n}_raw.fif")) for n, p in enumerate(parts)])
    raw.annotations.append(4, 1, "BAD_blink")
    np.testing.assert_allclose(EXTRACTOR(raw).input_values[0], megxl_input(raw), atol=1e-4)
    assert EXTRACTOR.read(raw).spans[:2].tolist() == [[0, 150], [200, 425]]


def test_only_projectors_that_were_applied_are_listed():
    raw = small_raw(8)
    raw.add_proj(mne.compute_proj_raw(raw, n_mag=1, n_grad=0))
    assert not EXTRACTOR.preprocess(raw).info["projs"]
    assert len(EXTRACTOR.preprocess(raw.apply_proj()).info["projs"]) == 1


def test_the_ctf_grade_stays(shared):
    raw = mne.io.read_raw(shared / "recordings/ctf/grade3_raw.fif", preload=True)
    raw.pick([*mne.pick_types(raw.info, ref_meg=True), *mne.pick_types(raw.info, meg=True, ref_meg=False)[:3]])
    raw.apply_gradient_compensation(1)
    assert EXTRACTOR.preprocess(raw).compensation_grade == 1
    np.testing.assert_allclose(EXTRACTOR(raw).input_values[0], megxl_input(raw), atol=1e-2)


def test_each_epoch_is_filtered_alone():
    epochs = mne.make_fixed_length_epochs(small_raw(9, 3), 3, preload=True)
    alone = [megxl_input(mne.io.RawArray(values, epochs.info)) for values in epochs.get_data()]
    np.testing.assert_allclose(EXTRACTOR(epochs).input_values, alone, atol=1e-4)


def test_a_channel_of_nan_is_masked_and_spoils_no_other():
    raw = small_raw(6, 3)
    expected = megxl_input(raw)
    raw[1, 100] = np.nan
    with pytest.warns(DataWarning):
        inputs = EXTRACTOR(raw)
    assert inputs.channel_mask.tolist() == [[True, False, True]]
    np.testing.assert_allclose(inputs.input_values[0, ::2], expected[::2], atol=1e-4)


def test_mains_that_the_notch_misses_is_announced():
    values = 1e-5 * np.random.default_rng(0).standard_normal((2, 1000))
    with pytest.warns(DataWarning, match="mains at 60 Hz"):
        LaBraMFeatureExtractor(authors_preprocessing=True)(values, sfreq=250, channel_names=["Cz", "Pz"], line_freq=60)
