"""Blinks and heartbeats are learnt where the data has them, and are drawn with their annotations."""

import mne
import numpy as np
import pytest
from jointmeg_cases import trained
from scalp import NAMES, peaks_of, scalp_raw, share_near
from scipy.signal import find_peaks
from scipy.stats import skew
from transformers import pipeline

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
RANDOM = np.random.default_rng(0)
BLINKS, BEATS = np.cumsum(RANDOM.uniform(1, 5, 38)), np.cumsum(RANDOM.normal(0.8, 0.03, 148))


@pytest.fixture(scope="module")
def generator(tmp_path_factory):
    return trained(scalp_raw(120, blinks=BLINKS, beats=BEATS), tmp_path_factory.mktemp("artefacts") / "model")[0]


def test_rollouts_blink_and_beat_as_often_and_as_much_as_the_recording(generator):
    made, real = generator(duration=240, seed=0), generator.feature_extractor.preprocess(scalp_raw(120, blinks=BLINKS))
    assert len(peaks_of(made, "blink")) == pytest.approx(2 * len(BLINKS), rel=0.2)
    assert np.diff(peaks_of(made, "heartbeat")).mean() == pytest.approx(0.8, abs=0.02)
    assert skew(made.get_data("Fp1")[0]) == pytest.approx(skew(real.get_data("Fp1")[0]), rel=0.2)
    frontal = made.copy().filter(None, 8).get_data("Fp1")[0]
    found = made.times[find_peaks(frontal, 0.45 * frontal.max(), distance=25)[0]]
    assert share_near(found, peaks_of(made, "blink"), 0.05) > 0.95 < share_near(peaks_of(made, "blink"), found, 0.05)


def test_without_artefacts_the_same_seed_gives_the_truth_beneath_them(generator):
    made, bare = (generator(duration=40, seed=1, artefacts=wanted) for wanted in (True, False))
    assert not len(bare.annotations) and abs(skew(bare.get_data("Fp1")[0])) < 0.4
    added = (made.get_data() - bare.get_data())[NAMES.index("Fp1")]
    blinking = np.abs(np.subtract.outer(made.times, peaks_of(made, "blink"))).min(1) < 0.8
    assert added[~blinking].std() < 0.15 * added[blinking].std()


def test_files_hold_the_annotations_which_are_no_conditions(generator, cli, tmp_path):
    command = "generate", generator.model.name_or_path, "--duration", 30, "--seed", 1, "-o"
    assert (
        not cli(*command, tmp_path / "a_raw.fif")[0] and not cli(*command, tmp_path / "b_raw.fif", "--no-artefacts")[0]
    )
    written, made = mne.io.read_raw(tmp_path / "a_raw.fif"), generator(duration=30, seed=1)
    np.testing.assert_allclose(written.get_data(), made.get_data(), atol=1e-9)
    assert written.annotations.count() == made.annotations.count()
    assert not len(mne.io.read_raw(tmp_path / "b_raw.fif").annotations)
    assert not len(generator.feature_extractor.load(written).events.labels)
    generator.save_pretrained(tmp_path / "again")
    np.testing.assert_array_equal(pipeline(model=tmp_path / "again")(duration=30, seed=1).get_data(), made.get_data())


def test_none_are_learnt_from_gaussian_data_or_from_responses_to_stimuli(tmp_path):
    evoked = scalp_raw(120, blinks=BLINKS + 0.2).set_annotations(mne.Annotations(BLINKS, 0.5, "flash"))
    for name, raw in {"plain": scalp_raw(60), "evoked": evoked}.items():
        assert not len(trained(raw, tmp_path / name)[0](duration=20, seed=0).annotations)
