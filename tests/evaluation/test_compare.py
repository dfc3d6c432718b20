import json
from pathlib import Path

import mne
import numpy as np
import pytest
from browser import open_report
from faults import FAULTS
from matplotlib.image import imread
from matplotlib.text import Text

from meg_transformers.errors import InputError
from meg_transformers.evaluation.alignment import read_pair
from meg_transformers.evaluation.compare import compare, comparison_report
from meg_transformers.evaluation.evaluate import evaluate
from meg_transformers.evaluation.overview import plot_overview
from meg_transformers.metrics import samples
from meg_transformers.reports.report import Report, report_output
from meg_transformers.simulation import simulate

RELEASED = Path(__file__).with_name("released_metrics.json")  # less those of HMMs, whose fits rounding can tip


def draw(seed, duration=100, sfreq=100):
    # Few channels keep the tests quick; stronger responses make up for the best sensors that go with the rest.
    raw = simulate(duration=duration, sfreq=sfreq, seed=seed, snr=2).raw
    return raw.pick(raw.ch_names[2:306:13])


@pytest.fixture(scope="module")
def real():
    return draw(0)


@pytest.fixture(scope="module")
def second():
    return draw(1)


@pytest.fixture(scope="module")
def report(real, second):
    return comparison_report(real, second)


def test_a_second_draw_passes_everything(report):
    verdicts = {name: metric["verdict"] for name, metric in report.metrics.items()}
    assert set(verdicts.values()) <= {"matches", "inconclusive"}, verdicts
    catchers = {name for _, names, _ in FAULTS.values() for name in names}
    catchers -= {"induced_power", "lagged_connectivity", "drift"}  # these need the longer data of the faults' tests
    assert not {name: report.metrics[name]["interval"] for name in catchers if verdicts[name] != "matches"}
    assert all(None not in (metric["ceiling"], metric["floor"]) for metric in report.metrics.values())


def test_the_metrics_of_the_first_release_keep_their_values(report):
    for name, (value, ceiling, floor) in json.loads(RELEASED.read_text()).items():
        found = [report.metrics[name][field] for field in ("value", "ceiling", "floor")]
        assert found == pytest.approx([value, ceiling, floor], rel=2e-3, abs=1e-4), name


def test_data_on_disk_gives_the_same_scores(real, second, monkeypatch):
    short = [raw.copy().crop(0, 30) for raw in (real, second)]
    in_memory = compare(*short)
    monkeypatch.setattr(samples, "_MOST_IN_MEMORY", 0)
    assert isinstance(read_pair(*short)[0].real.data, samples.StoredSamples)
    for name, metric in compare(*short).items():
        assert (metric["value"] or 0) == pytest.approx(in_memory[name]["value"] or 0, rel=1e-3, abs=1e-6), name


def test_rescaling_both_changes_nothing(report, real, second):
    scaled = compare(*(raw.copy().apply_function(lambda x: 1e13 * x) for raw in (real, second)))
    for name, metric in report.metrics.items():
        for field in ("value", "ceiling", "floor"):
            assert scaled[name][field] == pytest.approx(metric[field], rel=1e-3, abs=1e-6), name


def test_report_opens_cleanly_in_a_browser_and_calls_simulated_data_so(report, tmp_path, monkeypatch):
    drawn, stock = set(), Text.draw
    monkeypatch.setattr(Text, "draw", lambda self, renderer: drawn.add(self.get_text()) or stock(self, renderer))
    with open_report(report.write(report_output(tmp_path / "report"))) as page:
        assert page.locator("table.scores tbody tr").count() == len(report.scores)
        assert page.locator("figure img").count() == len(report.panels) == 18
        assert "you can use it for: spectra" in page.locator(".opening").inner_text()
    assert report.title == "Generated against simulated data"
    assert drawn and not [text for text in drawn if "real" in text.lower()] and "Simulated" in drawn


def test_rates_orders_and_channel_sets_are_aligned_and_reported(real):
    short, other = real.copy().crop(0, 24), draw(1, 12, sfreq=250)
    other.reorder_channels(other.ch_names[:1:-1]).rename_channels(lambda name: name.replace(" ", "").lower())
    other.apply_function(lambda x: 0 * x, picks=[0])
    with pytest.warns(UserWarning, match="flat"):
        report = comparison_report(short, other)
    notes = " ".join(report.notes)
    assert all(part in notes for part in ("21 channels", "250 Hz", "different orders", "Only the real", "flat"))
    assert report.metrics["covariance_pattern"]["value"] > 0.85


def test_short_data_leaves_metrics_out_with_the_reason(real, second):
    metrics = compare(real.copy().crop(0, 8), second.copy().crop(0, 4).set_annotations(None))
    assert metrics["spectrum"]["value"] > 0
    assert metrics["state_lifetime"]["value"] is None and "60 s of real" in metrics["state_lifetime"]["reason"]
    assert metrics["evoked_mean"]["value"] is None and "no events" in metrics["evoked_mean"]["reason"]
    assert compare(real.copy().crop(0, 2), second.copy().crop(0, 2))["spectrum"]["verdict"] == "left out"


def test_a_generator_that_falls_silent_gets_numbers_and_fails(real, second):
    silent = second.copy().crop(0, 40).apply_function(lambda x: x * (np.arange(len(x)) < 1000))
    metrics = compare(real.copy().crop(0, 62), silent)
    assert metrics["drift"]["verdict"] == metrics["amplitude"]["verdict"] == "differs"
    assert metrics["replay"]["value"] == 0


def test_a_wrong_unit_is_named_and_an_explosion_gets_numbers(real, second):
    short = real.copy().crop(0, 62)
    in_femtotesla = comparison_report(short, second.copy().crop(0, 5).apply_function(lambda x: 1e15 * x))
    assert any("e+15 times" in note or "e+14 times" in note for note in in_femtotesla.notes)
    exploding = second.copy().crop(0, 31).apply_function(lambda x: x * np.geomspace(1, 1e30, len(x)))
    metrics = compare(short, exploding)
    assert metrics["drift"]["verdict"] == metrics["spectrum"]["verdict"] == "differs"


def test_copies_are_sought_in_the_training_data(real, second):
    held_out, training, copy = real.copy().crop(0, 20), second.copy().crop(0, 40), second.copy().crop(10.37, 20)
    assert compare(held_out, copy)["replay"]["value"] == 0
    assert compare(held_out, copy, training=training)["replay"]["value"] == 1
    assert compare(training, copy, training=training)["replay"]["value"] == 1


def test_short_epochs_are_compared_trial_by_trial(real, second):
    epochs = [mne.Epochs(raw, tmin=-0.1, tmax=0.4, baseline=None, preload=True) for raw in (real, second)]
    metrics = compare(*epochs)
    assert all(metrics[name]["verdict"] == "matches" for name in ("evoked_conditions", "evoked_size", "usefulness"))
    assert None not in [metrics[name]["value"] for name in ("two_sample", "evoked_latency", "bursts", "drift")]
    assert compare(epochs[1], epochs[0][:20], training=epochs[0])["replay"]["verdict"] == "differs"


def test_recordings_with_nothing_in_common_get_a_message(real):
    with pytest.raises(InputError, match="no MEG or EEG channel in common"):
        compare(real, simulate(duration=2, system="ctf").raw)
    with pytest.raises(InputError, match="share less than 4 Hz"):
        compare(real.copy().filter(None, 10), real.copy().filter(20, None))


def test_command_on_a_real_recording_keeps_the_participant_out(cli, sample_path, tmp_path):
    raw = mne.io.read_raw_fif(sample_path).pick(["mag", "stim"])
    raw.info["subject_info"] = {"last_name": "Lovelace"}
    paths = [tmp_path / f"Lovelace{number}_raw.fif" for number in range(2)]
    raw.save(paths[0], tmax=20)
    raw.save(paths[1], tmin=20, tmax=30)
    status, printed = cli("compare", *paths, "--output", tmp_path / "out")
    assert status == 0 and "report.html" in printed
    assert json.loads((tmp_path / "out" / "metrics.json").read_text())["metrics"]["covariance_pattern"]["value"] > 0.7
    for file in (tmp_path / "out").iterdir():
        assert "Lovelace" not in file.read_text() and str(tmp_path) not in file.read_text()
    assert "--overwrite" in cli("compare", *paths, "--output", tmp_path / "out")[1]


@pytest.mark.parametrize("events", [None, "none"])
def test_overview_shows_both_colours(real, second, tmp_path, events):
    plot_overview(real, second, events=events).savefig(tmp_path / "overview.png", dpi=110)
    pixels = imread(tmp_path / "overview.png")[..., :3] * 255
    for colour in ((0x1F, 0x5F, 0xA8), (0xE0, 0x70, 0x1A)):
        assert (np.abs(pixels - colour).sum(axis=2) < 40).sum() > 500


@pytest.mark.parametrize("score", [compare, evaluate])
def test_a_report_never_replaces_the_training_data_or_the_events(score, tmp_path):
    Report("earlier").write(report_output(tmp_path))
    for option in ({"training": [tmp_path]}, {"events": tmp_path / "metrics.json"}):
        with pytest.raises(InputError, match="would destroy the input"):
            score("first", "second", output=tmp_path, overwrite=True, **option)
