"""The authors' preprocessing, against MNE alone."""

import mne
import numpy as np
import pytest
from authors_steps import megxl_input
from small_data import saved, small_raw

from meg_transformers import DataWarning, LaBraMFeatureExtractor, MEGXLFeatureExtractor
from meg_transformers.recordings import filtering

EXTRACTOR = MEGXLFeatureExtractor(authors_preprocessing=True)


def test_groups_of_channels_joined_files_give_what_mne_gives_and_bad_stretches_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(filtering, "_VALUES_AT_ONCE", 20_000)
    parts = [small_raw(seconds, 6, 250, seed).crop(1) for seed, seconds in enumerate((9.5, 7.31))]
    raw = mne.concatenate_raws([mne.io.read_raw(saved(p, tmp_path / f"{n}_raw.fif")) for n, p in enumerate(parts)])
    np.testing.assert_allclose(EXTRACTOR(raw).input_values[0], megxl_input(raw), atol=1e-4)
    raw.annotations.append(4, 1, "BAD_blink")
    marked = EXTRACTOR(raw).input_values
    raw.load_data()[:, 750:1000] = 1e-9
    np.testing.assert_allclose(EXTRACTOR(raw).input_values, marked, atol=1e-4)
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
    alone = [
        megxl_input(mne.io.RawArray(values - values.mean(1)[:, None], epochs.info)) for values in epochs.get_data()
    ]
    np.testing.assert_allclose(EXTRACTOR(epochs).input_values, alone, atol=1e-4)


def test_a_channel_of_nan_is_masked_and_spoils_no_other():
    raw = small_raw(6, 3)
    expected = megxl_input(raw)
    raw[1, 100] = np.nan
    with pytest.warns(DataWarning):
        inputs = EXTRACTOR(raw)
    assert inputs.channel_mask.tolist() == [[True, False, True]]
    np.testing.assert_allclose(inputs.input_values[0, ::2], expected[::2], atol=1e-4)


@pytest.mark.parametrize(("mains", "stated"), [(60, 60), (60, None), (50, None)])
def test_the_recordings_own_mains_is_removed(mains, stated):
    values = 1e-5 * (
        np.random.default_rng(0).standard_normal((2, 5000)) + 5 * np.sin(np.pi * mains * np.arange(5000) / 125)
    )
    extractor = LaBraMFeatureExtractor(authors_preprocessing=True)
    raw = extractor.preprocess(values, sfreq=250, channel_names=["Cz", "Pz"], line_freq=stated)
    assert raw.get_data(tmin=4, tmax=16).std() < 1.1e-5
