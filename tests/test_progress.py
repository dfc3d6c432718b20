from contextvars import Context

import joblib
import pytest
from jointmeg_cases import SETTINGS
from small_data import small_raw
from tqdm import tqdm

from meg_transformers import progress, train
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.preprocessing import Preprocessing
from meg_transformers.recordings.reader import Source


@pytest.fixture
def bars(monkeypatch):
    """The bars that were made. They show at once."""
    made = []
    monkeypatch.setattr(progress, "_screen", progress._Screen())  # another test's traceback may hold a stage
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(progress, "tqdm", lambda **look: made.append(tqdm(**look | {"mininterval": 0})) or made[-1])
    return made


def test_preprocessing_shows_no_bar_where_progress_is_hidden(bars, tmp_path):
    with progress.hiding_progress(), progress.hiding_progress(False):
        preprocess_all([Source(small_raw())], Preprocessing(), tmp_path / "quiet")
    assert not bars
    preprocess_all([Source(small_raw())], Preprocessing(), tmp_path / "loud")
    assert [(bar.desc.split()[0], bar.postfix) for bar in bars] == [("Preprocessing", "")]


def test_a_training_has_one_bar_which_the_variable_hides(bars, capsys, monkeypatch, tmp_path):
    settings = SETTINGS | {"disable_tqdm": False}
    train("jointmeg-tiny", small_raw(), tmp_path / "loud", max_steps=3, settings=settings)
    shown = capsys.readouterr().err
    assert len(bars) == 1 and all(each in shown for each in ("Preprocessing", "filtering", "Training: 100%"))
    assert "\n" not in shown and not shown.split("\r")[-2].strip()  # the line is cleared
    monkeypatch.setenv("TQDM_DISABLE", "1")
    train("jointmeg-tiny", small_raw(), tmp_path / "quiet", max_steps=3, settings=settings)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("outer", [progress.one_bar, lambda: progress.stage("Outer", 1)])
def test_a_stage_that_an_error_cuts_short_does_not_keep_the_bar(outer, bars):
    with pytest.raises(KeyboardInterrupt), outer():
        next(held := progress.track(range(3), "Inner"))
        raise KeyboardInterrupt
    list(progress.track(range(2), "While it is held"))
    held.close()
    list(progress.track(range(2), "Afterwards"))
    assert [(bar.desc, bar.n) for bar in bars[1:]] == [("While it is held", 2), ("Afterwards", 2)]


def test_workers_are_told_to_hide_their_bars(bars, monkeypatch, tmp_path):
    def as_in_new_processes(calls):
        return [Context().run(function, *arguments) for function, arguments, _ in calls]

    monkeypatch.setattr(joblib, "Parallel", lambda *_, **__: as_in_new_processes)
    with progress.hiding_progress():
        assert preprocess_all([Source(small_raw())], Preprocessing(), tmp_path)
    assert not bars
