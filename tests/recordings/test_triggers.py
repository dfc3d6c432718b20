import warnings

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from meg_transformers import DataWarning, InputError
from meg_transformers.recordings.finding import read_recording

pytestmark = pytest.mark.filterwarnings("error::meg_transformers.DataWarning")

STARTS = list(range(200, 2000, 400))
SQUARE = np.isin(np.arange(2400) // 100 * 100, STARTS).astype(float)
NOISE = np.random.default_rng(0).standard_normal(2400)


def with_lines(**lines):
    return mne.io.RawArray(np.array(list(lines.values()), float), mne.create_info(list(lines), 1000, "stim"))


def found(raw, **options):
    events = read_recording(raw, **options).events
    return list(zip(np.rint(events.onsets * 1000).astype(int).tolist(), events.labels, strict=True))


def by_mne(raw, **options):
    return [(sample - raw.first_samp, str(code)) for sample, _, code in mne.find_events(raw, **options).tolist()]


@settings(max_examples=150)
@given(
    st.one_of(st.sampled_from([0, 1, 5, 255, 65280]), st.integers(0, 65535)),
    st.lists(st.one_of(st.sampled_from([1, 5, 255]), st.integers(1, 255)), min_size=1, max_size=3),
    st.lists(st.tuples(st.integers(1, 400), st.integers(5, 60)), min_size=1, max_size=8),
)
def test_a_pulse_is_one_event_whatever_its_rest_level_direction_and_length(rest, codes, pulses):
    line, expected = [rest] * 100, []
    for index, (length, pause) in enumerate(pulses):
        code = codes[index % len(codes)]
        expected.append((len(line), str(code)))
        line += [rest ^ code] * length + [rest] * pause
    assert found(with_lines(STI101=line)) == expected


@given(st.integers(2, 200), st.integers(2, 200), st.integers(0, 400), st.integers(0, 400))
def test_a_line_that_is_cropped_anywhere_is_read_as_mne_reads_it_or_refused(length, pause, first, last):
    line = ([0] * pause + [1] * length) * (6 + 800 // (length + pause))
    line = line[first : len(line) - last]
    try:
        samples = [sample for sample, _ in found(with_lines(STI101=line), events="triggers")]
    except InputError as error:
        assert "stim_channel='STI101'" in str(error)
        samples = [sample for sample, _ in found(with_lines(STI101=line), stim_channel="STI101")]
    assert samples == (np.flatnonzero(np.diff(line) > 0) + 1).tolist()


def test_a_step_that_stays_on_is_one_event():
    assert found(with_lines(STI101=[0] * 100 + [1] * 5000)) == [(100, "1")]


@given(st.sampled_from([0, 0.2, 5]), st.sampled_from([-3.3, 2.5, 5]), st.integers(20, 300), st.floats(0, 0.6))
def test_an_analogue_pulse_is_one_event_whatever_its_rest_level_direction_and_length(rest, height, length, lag):
    square = np.zeros(2400)
    for start in STARTS:
        square[start : start + length] = height
    line = rest + lfilter([1 - lag], [1, -lag], square) + 0.01 * NOISE
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        samples, labels = zip(*found(with_lines(TRIG1=line)), strict=True)
    assert list(samples) == STARTS and len(set(labels)) == 1


@pytest.mark.parametrize(
    ("line", "label"),
    [(5 * SQUARE + 0.01 * NOISE, "5"), (5 * SQUARE + 0.2 * NOISE, "5"), (2.5 * SQUARE + 0.01 * NOISE, "2")],
)
def test_an_analogue_code_is_its_height(line, label):
    assert found(with_lines(TRIG1=line, TRIG2=0.3 * NOISE, TRIG3=0.01 * SQUARE)) == [(at, label) for at in STARTS]


def test_noise_in_whole_adc_counts_is_no_trigger():
    assert [at for at, _ in found(with_lines(TRIG1=np.rint(16000 * SQUARE + 5 * NOISE)))] == STARTS


@pytest.mark.parametrize("line", [10 * np.sin(np.arange(2400) / 100), SQUARE * np.where(np.arange(2400) < 900, 1.5, 5)])
def test_an_analogue_line_without_two_levels_is_refused(line):
    with pytest.raises(InputError, match="'TRIG1' is analogue.*stim_channel=.*events="):
        found(with_lines(TRIG1=line + 0.01 * NOISE))


def test_neuromags_system_lines_are_no_triggers():
    raw = with_lines(STI101=0 * SQUARE, STI201=3840 * SQUARE, STI301=10 * np.sin(np.arange(2400) / 100))
    assert found(raw) == by_mne(raw) == []


def test_a_second_port_stands_in_for_an_empty_one_aloud():
    with pytest.warns(DataWarning, match="'UPPT001' has no triggers.*'UPPT002'"):
        assert found(with_lines(UPPT001=0 * SQUARE, UPPT002=4 * SQUARE)) == [(at, "4") for at in STARTS]


@pytest.mark.parametrize("end", [2.399, 1.85])
@pytest.mark.parametrize("rest", [0, 255])
def test_a_pulse_that_is_on_at_the_first_sample_is_no_event(rest, end):
    raw = with_lines(STI101=rest ^ (3 * SQUARE.astype(int))).crop(0.25, end)
    assert found(raw) == by_mne(with_lines(STI101=3 * SQUARE).crop(0.25)) == [(at - 250, "3") for at in STARTS[1:]]


def test_a_line_rests_where_it_begins_and_ends():
    assert found(with_lines(STI101=np.repeat([255, 254, 255], [100, 900, 100]))) == [(100, "1")]


def test_a_mask_hides_upper_lines_as_in_mne():
    raw = with_lines(STI101=3 * SQUARE + 4096 * (np.abs(np.arange(2400) - 1000) < 550))
    assert found(raw) == by_mne(raw) and len(found(raw)) > len(STARTS)
    assert found(raw, trigger_mask=255) == by_mne(raw, mask=255) == [(at, "3") for at in STARTS]
    with pytest.raises(InputError, match="trigger_mask must be a whole number"):
        found(raw, trigger_mask=0)


def test_triggers_whose_rest_level_is_in_doubt_are_not_guessed():
    raw = with_lines(STI101=np.repeat([254, 255] * 3, [100, 120] * 3))
    with pytest.warns(DataWarning, match="No trigger of .* is read.*'254', '255'"):
        assert found(raw) == []
    with pytest.raises(InputError, match="in doubt.*stim_channel='STI101'"):
        found(raw, events="triggers")
    assert [sample for sample, _ in found(raw, stim_channel="STI101")] == [100, 320, 540]
