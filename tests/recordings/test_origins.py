"""Events that come from a copy of the recording, or of its annotations, stay on their samples."""

import pandas as pd
import pytest
from small_data import saved, small_raw

from meg_transformers import DataWarning
from meg_transformers.recordings.finding import read_recording
from meg_transformers.recordings.formats import open_file

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")


def test_the_whole_recordings_events_fit_its_cropped_part(tmp_path):
    path = saved(small_raw(seconds=6), tmp_path / "a_raw.fif")
    assert read_recording(open_file(path).crop(0.75), events=path).events.onsets.tolist() == [0.25, 1.25, 2.25, 3.25]


def test_annotations_that_were_saved_as_a_table_fit_a_cropped_recording(tmp_path):
    raw = small_raw(seconds=6).crop(0.75)
    raw.annotations.to_data_frame(time_format=None).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(DataWarning, match="repeats the recording's annotations"):
        assert read_recording(raw, events=tmp_path / "a.csv").events.onsets.tolist() == [0.25, 1.25, 2.25, 3.25]


def test_a_table_with_the_columns_of_annotations_is_still_a_table():
    frame = pd.DataFrame(
        {"onset": [1, 2, None], "duration": [0.5, "n/a", 1], "description": ["bad_outcome", "edge_left", "x"]}
    )
    assert read_recording(small_raw(seconds=6), events=frame).events.labels == ["bad_outcome", "edge_left"]
