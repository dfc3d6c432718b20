import json

import mne
import numpy as np
import pytest
from eeg2meg_cases import SETTINGS, paired_raw, trained_generator

from meg_transformers import DataWarning, InputError, Source
from meg_transformers.data.store import PreparedData
from meg_transformers.models.eeg2meg.modeling_eeg2meg import Sampling
from meg_transformers.storage.records import TrainingRecord
from meg_transformers.studies import bci
from meg_transformers.studies.common import svm_decoder, synthesis
from meg_transformers.studies.common.frame import run_study


def trials_of(data, **options):
    return next(synthesis.unseen_trials(trained_generator()[0], [Source(data)], 0, 0.4, Sampling(2, 0), **options))


def test_no_trial_that_bci_scores_was_seen_by_the_generator(monkeypatch, tmp_path):
    seen, scored = np.zeros(80 * 200, bool), []
    read, decode = PreparedData.read, bci.decode_trials

    def spy(self, split, recording, start, stop):
        # The test split is read only once the model is finished, for the scores on its card.
        seen[start:stop] |= split != "test"
        return read(self, split, recording, start, stop)

    monkeypatch.setattr(PreparedData, "read", spy)
    monkeypatch.setattr(bci, "decode_trials", lambda trials, *rest: scored.append(trials) or decode(trials, *rest))
    outcome = run_study("bci", [paired_raw(80)], tmp_path / "bci", max_steps=5, settings=SETTINGS | {"runs": 2})
    assert seen.mean() > 0.45 and len(scored[0].places) == outcome.rows[0]["trials"] > 30
    assert not any(seen[first:last].any() for _, first, last in scored[0].places)
    assert [row["input"] for row in outcome.rows] == list(synthesis.INPUTS.values())
    assert all(row["accuracy"] > 0.9 and row["f1"] > 0.9 for row in outcome.rows)


def test_the_eeg_of_a_training_recording_is_not_taken_for_new(monkeypatch):
    eeg = mne.io.read_raw(trained_generator()[1], preload=True).pick("eeg")
    trials = trials_of(eeg, unseen=True)
    assert min(first for _, first, _ in trials.places) >= 10_000 and set(trials.meg) == {"synthetic", "ridge"}

    # The records of earlier releases hold no fingerprints.
    record = TrainingRecord.read(trained_generator()[0])
    bare = record.changed(seen=[entry.changed(fingerprint=None) for entry in record.seen])
    monkeypatch.setattr(TrainingRecord, "read", lambda folder: bare)
    with pytest.warns(DataWarning, match="may be its EEG"):
        assert min(first for _, first, _ in trials_of(eeg).places) >= 10_000
    assert min(first for _, first, _ in trials_of(eeg, unseen=True).places) < 200


def test_shuffled_labels_decode_at_chance():
    trials = trials_of(paired_raw(80, seed=7))
    features = svm_decoder.svm_features(trials.meg["synthetic"], 200, (1, 50))
    assert svm_decoder.cross_validate(features, trials.labels, 1, 0)["accuracy"] > 0.9
    shuffled = np.random.default_rng(0).permutation(trials.labels)
    assert svm_decoder.cross_validate(features, shuffled, 1, 0)["accuracy"] < 0.65
    with pytest.raises(InputError, match="two conditions with 10 trials"):
        svm_decoder.decodable(trials.labels[:12])


def test_dspm_finds_the_simulated_dipoles(tmp_path):
    settings = SETTINGS | {"simulated_seconds": 50.0, "grid_mm": 20.0, "num_draws": 2}
    rows = {row["input"]: row for row in run_study("sources", [], tmp_path / "s", max_steps=2, settings=settings).rows}
    assert rows["EEG + real MEG"]["map_correlation"] == pytest.approx(1)
    assert rows["EEG + real MEG"]["peak_error_mm"] < 35  # a random point is about 55 mm from the nearest dipole
    assert 0.2 < rows["EEG + synthetic MEG"]["map_correlation"] < 1


def test_the_ablations_switch_each_part_off(tmp_path):
    settings = SETTINGS | {"runs": 1, "duration": 1.0, "num_draws": 2, "num_inference_steps": 2, "scored_seconds": 1.0}
    rows = run_study("eeg2meg-ablations", [paired_raw(56)], tmp_path / "a", max_steps=2, settings=settings).rows
    scores = {row["variant"]: row["pearson"] for row in rows}
    # The MEG is a linear function of the EEG, which the map solves. Two steps teach the paper's model nothing.
    without_map, plain = (scores.pop(name) for name in ("no linear map", "plain"))
    assert min(scores.values()) > max(0.7, without_map + 0.1) and plain < 0.3
    configs = {file.parent.name: json.loads(file.read_text()) for file in tmp_path.glob("a.runs/*/*/config.json")}
    switches = ("use_spatial_focus", "use_spectral_calibration", "use_waveform", "use_linear_map")
    off = {name: [switch for switch in switches if not config[switch]] for name, config in configs.items()}
    expected = {f"no-{switch[4:].replace('_', '-')}": [switch] for switch in switches}
    assert off == expected | {"full": [], "plain": ["use_waveform", "use_linear_map"]}
