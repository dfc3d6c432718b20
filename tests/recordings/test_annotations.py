import edfio
import mne
import pytest
from small_data import saved, small_raw

from meg_transformers import InputError
from meg_transformers.recordings.finding import read_recording
from meg_transformers.recordings.reader import read_events

pytestmark = pytest.mark.filterwarnings("error::meg_transformers.DataWarning")


def cropped(dated):
    raw = small_raw(seconds=10, channels=2, labels=()).set_meas_date(1e9 + 0.25 if dated else None)
    return raw.set_annotations(mne.Annotations([5, 8.5], 1, ["a", "b"])).crop(4)


def is_right(events):
    return events.labels == ["a", "b"] and events.onsets == pytest.approx([1, 4.5], abs=1e-5)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("form", ["copy", "frame", "a-annot.fif", "a.csv", "a.txt"])
def test_a_cropped_recordings_annotations_are_on_their_samples_in_any_form(tmp_path, form, dated):
    raw = cropped(dated)
    given = {"copy": raw.annotations.copy(), "frame": raw.annotations.to_data_frame()}.get(form, tmp_path / form)
    if "." in form:
        raw.annotations.save(given)
    assert is_right(read_recording(raw, events=given).events)
    if dated:
        with pytest.raises(InputError, match="do not say where.*Pass the recording itself"):
            read_events(given, None, 100)
    else:
        assert read_events(given, None, 100).onsets == pytest.approx([5, 8.5])


def test_a_recording_gives_the_same_schedule_as_its_path(tmp_path):
    raw = cropped(dated=True)
    assert is_right(read_events(raw, None, 100))
    assert is_right(read_events(saved(raw, tmp_path / "a_raw.fif"), None, 100))


def test_other_annotations_count_from_the_first_sample_as_in_mne():
    raw, notes = cropped(dated=False), mne.Annotations([1, 4.5], 1, ["a", "b"])
    assert is_right(read_recording(raw.copy().set_annotations(notes)).events)
    assert is_right(read_recording(raw, events=notes).events)
    with pytest.raises(InputError, match=r"subtract its first_time \(4 s\)"):
        read_recording(raw, events=mne.Annotations([5, 8.5], 1, ["c", "d"]))
    with pytest.raises(InputError, match="count from a date, but the recording has none"):
        read_recording(raw, events=cropped(dated=True).annotations)


def test_a_hypnogram_is_events_and_no_recording(tmp_path):
    notes = [edfio.EdfAnnotation(1, 1, "a"), edfio.EdfAnnotation(4.5, 1, "b")]
    edfio.Edf([], annotations=notes).write(tmp_path / "stages.edf")
    saved(small_raw(seconds=6, labels=()), tmp_path / "night_raw.fif")
    assert is_right(read_recording(tmp_path, events=tmp_path / "stages.edf").events)
