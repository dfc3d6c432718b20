"""Whether a recording suits a model, for every extractor that has been fitted."""

import warnings

import mne
import numpy as np
import pytest
from eeg2meg_cases import ELECTRODES, paired_raw
from small_data import small_raw
from transformers import pipeline

import meg_transformers as mt
from meg_transformers import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
FITTED = [mt.GPT2MEGFeatureExtractor, mt.JointMEGFeatureExtractor, mt.ClassifierFeatureExtractor]


def scaled(raw, factor):
    return raw.copy().apply_function(lambda values: factor * values, picks="all")


@pytest.mark.parametrize("kind", FITTED)
def test_another_unit_half_of_the_channels_and_a_low_rate_are_refused(kind):
    extractor = kind().fit(raw := small_raw(8))
    extractor(scaled(raw, 3).drop_channels(raw.ch_names[:2]).resample(90))
    for factor in (1e-2, 1e3):
        with pytest.raises(InputError, match="their unit is another"):
            extractor(scaled(raw, factor))
    marked = raw.copy()
    marked.info["bads"] = raw.ch_names[::2]
    for half in (marked, raw.copy().drop_channels(raw.ch_names[::2])):
        with pytest.raises(InputError, match="6 of the model's 12 channels are missing or bad"):
            extractor(half)
    with pytest.raises(InputError, match="sampled at 50 Hz, so it lacks 25 to"):
        extractor(raw.copy().resample(50))


def test_a_model_without_scales_refuses_a_unit_only_if_that_changes_its_input():
    raw, extractor = paired_raw(4), mt.MEGXLFeatureExtractor()
    np.testing.assert_allclose(extractor(scaled(raw, 1e15)).input_values, extractor(raw).input_values, atol=1e-3)
    for each, factor in ((extractor, 1e-6), (mt.LaBraMFeatureExtractor(), 1e6)):
        with pytest.raises(InputError, match="implausible in SI units"):
            each(scaled(raw, factor))


@pytest.mark.parametrize("kind", FITTED)
def test_numbered_electrodes_are_matched_by_their_places(kind):
    def numbered(order):
        raw = paired_raw(6).pick("eeg").set_annotations(mne.Annotations([1, 2], 0.5, ["a", "b"]))
        return raw.rename_channels({name: f"E{number}" for number, name in enumerate(order, 1)})

    own, other = numbered(ELECTRODES), numbered(ELECTRODES[::-1])
    extractor = kind().fit(own)
    with pytest.warns(DataWarning, match="same names, but lie about.*mapped"):
        found = extractor.preprocess(other).get_data()
    np.testing.assert_allclose(found, expected := extractor.preprocess(own).get_data(), atol=0.05 * expected.std())
    with pytest.raises(InputError, match="comes from another cap"):
        kind().fit([own, other.copy().crop(0, 5)])
    with pytest.raises(InputError, match="no positions to tell its cap by"):
        extractor(other.set_montage(None))


def test_a_group_model_needs_a_subject_that_it_knows_or_is_told_of_a_new_one(tmp_path):
    people = {"01": small_raw(12, 3, 100), "02": scaled(small_raw(12, 3, 100, 1), 4)}
    mt.train("ar-tiny", people, tmp_path / "group")
    generator, raw = pipeline(model=str(tmp_path / "group")), small_raw(6, 3, 100, 2)
    extractor, ids = generator.feature_extractor, np.ones((3, 4))
    calls = [
        lambda **who: generator(duration=0.1, **who),
        lambda **who: generator.score(raw, **who),
        lambda **who: extractor.decode(ids, **who),
        lambda **who: mt.evaluate(tmp_path / "group", raw, duration=2, prompts=0, **who),
    ]
    for call in calls:
        for who in ({}, {"subject": "O2"}):
            with pytest.raises(InputError, match="'01', '02'.*new_subject=True"):
                call(**who)
        call(subject="03", new_subject=True)
    sizes = [extractor.decode(ids, **who).get_data().mean() for who in ({"subject": "01"}, {"subject": "02"})]
    assert extractor.decode(ids, new_subject=True).get_data().mean() == pytest.approx(np.mean(sizes), rel=1e-3, abs=0)


def test_the_card_states_the_band_of_the_data_and_a_warning_comes_once(tmp_path, recwarn):
    warnings.resetwarnings()
    for name in "ab":
        with warnings.catch_warnings():  # as scikit-learn does in each fold
            mt.train("ar-tiny", small_raw(20, 3, 60), tmp_path / name)
    assert "| Band | 1.0 to 30 Hz |" in (tmp_path / "a/README.md").read_text()
    assert sum("band ends at 30 Hz" in str(each.message) for each in recwarn) == 1
