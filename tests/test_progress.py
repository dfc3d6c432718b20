from contextvars import Context

import joblib
import pytest
from small_data import small_raw

from meg_transformers import progress
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.preprocessing import Preprocessing
from meg_transformers.recordings.reader import Source


@pytest.fixture
def bars(monkeypatch):
    """The titles of the bars that were made."""
    titles = []
    monkeypatch.setattr(progress, "tqdm", lambda items, desc, **look: titles.append(desc) or items)
    return titles


def test_preprocessing_shows_no_bar_where_progress_is_hidden(bars, tmp_path):
    with progress.hiding_progress(), progress.hiding_progress(False):
        preprocess_all([Source(small_raw())], Preprocessing(), tmp_path / "quiet")
    assert not bars
    preprocess_all([Source(small_raw())], Preprocessing(), tmp_path / "loud")
    assert [title.split()[0] for title in bars] == ["Preprocessing", "Filtering"]


def test_workers_are_told_to_hide_their_bars(bars, monkeypatch, tmp_path):
    def as_in_new_processes(calls):
        return [Context().run(function, *arguments) for function, arguments, _ in calls]

    monkeypatch.setattr(joblib, "Parallel", lambda *_, **__: as_in_new_processes)
    with progress.hiding_progress():
        assert preprocess_all([Source(small_raw())], Preprocessing(), tmp_path)
    assert not bars
