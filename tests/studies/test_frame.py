import json

import pytest
from small_data import small_raw

import meg_transformers
from meg_transformers.errors import InputError
from meg_transformers.studies import attention
from meg_transformers.studies.common.frame import Outcome, run_study


@pytest.mark.parametrize("name", ["ablations", "context", "eeg2meg-ablations", "forecasters", "sampling-rate"])
def test_a_study_that_trains_its_own_models_refuses_another(name, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "config.json").write_text("{}")
    with pytest.raises(InputError, match="Leave out model="):
        run_study(name, [], tmp_path / "out", model=tmp_path / "model")


@pytest.mark.parametrize("simulated", [True, False])
def test_a_prepared_set_is_labelled_as_its_recordings_are(simulated, tmp_path, monkeypatch):
    raw = small_raw(channels=3)
    raw.info["description"] = "Simulated" if simulated else None
    meg_transformers.prepare("repeat", raw, tmp_path / "data")
    monkeypatch.setattr(attention, "run", lambda study: Outcome([{"score": 1}], lambda figure: None, ""))
    run_study("attention", [tmp_path / "data"], tmp_path / "out")
    assert json.loads((tmp_path / "out" / "study.json").read_text())["simulated"] is simulated
