from collections import Counter
from itertools import pairwise

import mne
import numpy as np
import pytest
from scipy import signal, stats

from meg_transformers.errors import InputError
from meg_transformers.simulation import simulate


@pytest.fixture(scope="module")
def simulation():
    return simulate(duration=240, sfreq=100, eeg=True)


def test_trial_averages_approach_their_own_truth(simulation):
    events, codes = mne.events_from_annotations(simulation.raw)
    epochs = mne.Epochs(simulation.raw, events, codes, 0, 1.09, baseline=None, picks="grad")
    truth = [simulation.evoked[name].get_data("grad").ravel() for name in codes]
    means = [epochs[name].average().data.ravel() for name in codes]
    correlations = np.corrcoef(means, truth)[:4, 4:]
    assert correlations.diagonal().min() > 0.6
    assert correlations[~np.eye(4, dtype=bool)].max() < 0.4


def test_response_is_as_large_as_the_background_and_scales_with_snr(simulation):
    silent = simulate(duration=240, sfreq=100, eeg=True, snr=0)
    truth = simulation.evoked["face"].get_data("meg")
    ratios = np.abs(truth).max(1) / silent.raw.get_data("meg").std(1)
    assert np.sort(ratios)[-20:].mean() == pytest.approx(1, abs=0.25)
    start = round(100 * simulation.raw.annotations.onset[simulation.raw.annotations.description == "face"][0])
    difference = simulation.raw.get_data("meg", start, start + 100) - silent.raw.get_data("meg", start, start + 100)
    np.testing.assert_allclose(difference, truth[:, :100], atol=1e-20)


def test_bursts_follow_the_hidden_states(simulation):
    data = simulation.raw.get_data("grad")
    for state, band in ((1, (8, 12)), (2, (16, 24)), (3, (16, 24))):
        power = signal.sosfiltfilt(signal.butter(2, band, "band", fs=100, output="sos"), data) ** 2
        ratio = power[:, simulation.states == state].mean(1) / power[:, simulation.states == 0].mean(1)
        assert ratio.max() > 4


def test_mne_finds_the_dipole_where_the_truth_says(simulation):
    evoked = simulation.evoked["face"].copy().pick("mag").crop(0.6, 0.6)
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    fitted, _ = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(evoked.info), sphere)
    assert np.linalg.norm(fitted.pos - simulation.dipoles["offset"].pos) < 0.002


def test_eeg_sees_the_same_sources(simulation):
    eeg, meg = simulation.raw.get_data("eeg").T, simulation.raw.get_data("mag").T
    predicted = eeg[12000:] @ np.linalg.lstsq(eeg[:12000], meg[:12000])[0]
    assert np.mean(stats.pearsonr(predicted, meg[12000:]).statistic) > 0.5
    assert {"Fp1", "Cz", "PO7"} < set(simulation.raw.ch_names)


def test_seed_changes_the_draw_and_subject_the_brain():
    first, again, redrawn, other = (simulate(duration=4, **change) for change in ({}, {}, {"seed": 1}, {"subject": 2}))
    np.testing.assert_array_equal(first.raw.get_data(), again.raw.get_data())
    assert abs(np.corrcoef(first.raw.get_data("grad").ravel(), redrawn.raw.get_data("grad").ravel())[0, 1]) < 0.15
    np.testing.assert_array_equal(first.evoked["face"].data, redrawn.evoked["face"].data)
    assert 0.2 < np.corrcoef(first.evoked["face"].data.ravel(), other.evoked["face"].data.ravel())[0, 1] < 0.98


@pytest.mark.parametrize(("system", "count"), [("neuromag", 306), ("ctf", 274), ("kit", 208)])
def test_systems_give_fields_of_real_size(system, count):
    raw = simulate(duration=4, system=system).raw
    assert len(raw.get_data("meg")) == count
    assert 5e-14 < np.median(raw.get_data("mag").std(1)) < 1e-12


def test_lazy_recording_equals_the_loaded_one():
    lazy, loaded = (simulate(duration=12, preload=preload).raw for preload in (False, True))
    np.testing.assert_array_equal(lazy.get_data([7, 3, 306], 950, 2100), loaded.get_data([7, 3, 306], 950, 2100))


def test_offset_response_moves_with_the_stimulus_duration():
    short, long = (simulate(duration=2, stimulus_duration=length).evoked["face"].data for length in (0.6, 0.9))
    assert np.abs(short[:, 120:]).max() > 0
    np.testing.assert_allclose(short[:, 120:], long[:, 180:], atol=1e-25)
    mixed = simulate(duration=30, stimulus_duration=[0.2, 0.8], preload=False).raw
    assert set(mixed.annotations.duration.round(3)) == {0.2, 0.8}


def test_words_are_shared_and_their_timing_tells_nothing():
    first, second = (simulate("words", 1200, subject, preload=False).raw.annotations for subject in (1, 2))
    assert list(first.description) == list(second.description)
    counts = Counter(first.description).most_common()
    assert len(counts) > 100 and counts[49][1] >= 15 and counts[0][1] > 5 * counts[49][1]
    gaps = np.diff(first.onset)
    for timing in (first.duration[1:-1], gaps[1:], gaps[:-1]):
        assert stats.f_oneway(*(timing[first.description[1:-1] == word] for word, _ in counts[:50])).pvalue > 0.01


def test_word_responses_depend_on_the_word_and_its_context():
    loud, silent = (simulate("words", 40, snr=snr) for snr in (1, 0))
    response = loud.raw.get_data("grad") - silent.raw.get_data("grad")
    truth = {word: evoked.get_data("grad")[:, :60].ravel() for word, evoked in loud.evoked.items()}
    fits = []
    for event in loud.raw.annotations:
        trial = response[:, round(event["onset"] * 200) :][:, :60].ravel()
        fits.append(np.corrcoef(trial, truth[event["description"]])[0, 1])
        assert min(truth, key=lambda word: np.linalg.norm(trial - truth[word])) == event["description"]
    assert fits[0] == pytest.approx(1) and fits[1] < 0.999


@pytest.mark.parametrize(
    "mistake",
    [
        {"task": "word"},
        {"system": "opm"},
        {"duration": 1e9},
        {"duration": "long"},
        {"snr": np.nan},
        {"subject": "01"},
        {"conditions": 0},
        {"slow_rhythms": -1},
    ],
)
def test_mistakes_name_the_argument(mistake):
    with pytest.raises(InputError, match=next(iter(mistake))):
        simulate(**mistake)


def test_slow_rhythms_only_add_to_what_a_seed_gave_without_them():
    plain = simulate("words", 12, 2, eeg=True, seed=3)
    stored = [-3.485204689488715e-13, 3.4980471293203373e-13, 3.4243681549987887e-06]
    np.testing.assert_allclose(plain.raw.get_data()[[0, 100, 320], [10, 1200, 2300]], stored, rtol=1e-4)
    once, twice = (
        simulate("words", 12, 2, eeg=True, seed=3, slow_rhythms=size).raw.get_data() - plain.raw.get_data()
        for size in (1, 2)
    )
    assert not plain.rhythm_visits and once[:-1].any(axis=1).all() and not once[-1].any()
    np.testing.assert_allclose(twice[:306], 2 * once[:306], atol=1e-22)


@pytest.mark.parametrize("subject", [1, 2])
def test_slow_rhythms_hold_their_phase_for_seconds_and_follow_one_cycle(subject):
    simulation = simulate(duration=50, subject=subject, sfreq=50, slow_rhythms=10)
    data, found, coherences = simulation.raw.get_data("grad"), [], []
    for visit in simulation.rhythm_visits[:-1]:
        stretch = data[:, round(50 * visit["onset"]) :][:, :200]
        frequencies, power = signal.periodogram(stretch, 50)
        found.append(frequencies[power.mean(0).argmax()])
        coherences.append(np.corrcoef(stretch[:, :100].ravel(), stretch[:, 100:].ravel())[0, 1])
    assert found == [visit["frequency"] for visit in simulation.rhythm_visits[:-1]]
    assert set(pairwise(found)) == {(3, 6), (6, 4), (4, 7), (7, 5), (5, 3)}
    assert min(coherences) > 0.6
