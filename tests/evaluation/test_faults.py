from dataclasses import replace

import mne
import numpy as np
import pytest
from faults import FAULTS, Draw, plant

from meg_transformers.evaluation.alignment import read_pair
from meg_transformers.evaluation.checks import connectivity, decoding, evoked, responses, rollout, signal, states
from meg_transformers.evaluation.compare import comparison_report
from meg_transformers.metrics.surrogates import random_phases
from meg_transformers.metrics.verdicts import FAILED
from meg_transformers.reports.report import Report
from meg_transformers.reports.response_figures import time_frequency_figure


def add_replay(report, pair):
    rollout.add_replay(report, pair, None)


STEPS = {
    signal.add_spectra: ["amplitude", "spectrum", "spectral_shape", "band_power"],
    signal.add_bursts: ["bursts"],
    connectivity.add_connectivity: ["covariance", "coherence", "lagged_connectivity"],
    decoding.add_two_sample: ["two_sample"],
    evoked.add_evoked: ["evoked_mean", "evoked_conditions", "evoked_specificity"],
    responses.add_responses: ["evoked_size", "evoked_latency", "induced_power", "usefulness"],
    states.add_states: ["matched_states"],
    rollout.add_stability: ["drift", "out_of_envelope"],
    add_replay: ["replay"],
}


def checked(real, generated, names):
    """Run only the checks that are asked for."""
    pair, report = read_pair(real, generated)[0], Report("")
    short = replace(pair, real=pair.real.cut(0, 10_000), generated=pair.generated.cut(0, 10_000))
    for add, own in STEPS.items():
        if set(own) & set(names):
            add(report, short if add is states.add_states else pair)  # fitting HMMs is slow
    return {name: report.metrics[name] for name in names}


@pytest.fixture(scope="module")
def draws():
    # Few channels keep the tests quick; stronger responses make up for the best sensors that go with the rest.
    return [Draw(seed, 240, slice(2, 306, 13), snr=2) for seed in (0, 1)]


def test_without_a_fault_the_catchers_that_need_most_data_match(draws):
    metrics = checked(*(draw.raw for draw in draws), ["induced_power", "lagged_connectivity", "drift"])
    assert [metric["verdict"] for metric in metrics.values()] == ["matches"] * 3


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_caught_by_its_own_metric(fault, draws):
    _, catchers, bystanders = FAULTS[fault]
    metrics = checked(draws[0].raw, plant(fault, *draws), [*catchers, *bystanders])
    assert all(metrics[name]["verdict"] in FAILED for name in catchers), metrics
    assert all(metrics[name]["verdict"] == "matches" for name in bystanders), metrics


@pytest.mark.parametrize(
    ("fault", "name", "truth"), [("at double size", "evoked_size", 2), ("30 ms late", "evoked_latency", 30)]
)
def test_a_minute_gives_the_true_size_and_latency(fault, name, truth, draws):
    real, generated = (raw.copy().crop(0, 60) for raw in (draws[0].raw, plant(f"responses {fault}", *draws)))
    metric = checked(real, generated, [name])[name]
    assert metric["verdict"] == "differs" and metric["value"] == pytest.approx(truth, rel=0.15)


def test_an_average_does_not_hide_its_worst_part(draws):
    real, second = draws
    loud = checked(real.raw, plant("one loud channel", *draws), ["spectrum"])["spectrum"]
    assert (loud["verdict"], loud["worst_part"]) == ("differs", real.raw.ch_names[0])
    assert loud["value"] < loud["ceiling"] + 0.1 * (loud["floor"] - loud["ceiling"])
    louder = checked(real.raw, second.raw.copy().apply_function(lambda x: 1.5 * x), ["out_of_envelope"])
    assert (louder["out_of_envelope"]["verdict"], louder["out_of_envelope"]["worst_part"]) == ("differs", "variance")


def test_no_response_in_the_real_data_gives_no_verdict_on_it():
    real, second = (Draw(seed, 60, slice(2, 306, 26), snr=0).simulated for seed in (0, 1))
    metrics = checked(real, second, ["evoked_size", "evoked_latency", "usefulness"])
    assert {metric["verdict"] for metric in metrics.values()} <= {"inconclusive", "left out"}


def test_the_opening_says_what_the_data_is_not_for(draws):
    real = draws[0].raw.copy().crop(0, 50)
    late = comparison_report(real, plant("responses at double size", *draws).crop(0, 50))
    assert "evoked responses" in next(sentence for sentence in late.opening if sentence.startswith("Do not use"))
    assert "holds copies" not in " ".join(late.opening)
    assert "holds copies" in " ".join(comparison_report(real.crop(0, 15), real.copy().crop(3, 12)).opening)


def test_real_eeg_is_not_accused_of_replay_but_one_copied_second_is(shared):
    runs = [mne.io.read_raw(shared / f"labelled/motor/S001R{run}.edf", preload=True) for run in ("03", "04")]
    real, other = (run.pick(run.ch_names[::2]) for run in runs)
    gaussian = mne.io.RawArray(random_phases(other.get_data(), np.random.default_rng(0)), other.info)
    for honest in (other, gaussian):
        assert checked(real, honest, ["replay"])["replay"]["verdict"] == "matches"
    leaking = other.get_data()
    leaking[:, :200] = real.get_data()[:, 5000:5200]
    assert checked(real, mne.io.RawArray(leaking, other.info), ["replay"])["replay"]["verdict"] == "differs"


def test_swapped_conditions_are_found_in_epochs_that_are_sorted_by_condition(draws):
    def sorted_epochs(raw):
        epochs = mne.Epochs(raw.copy().crop(0, 80), tmin=-0.1, tmax=0.6, baseline=None, preload=True)
        return epochs[np.argsort(epochs.events[:, 2], kind="stable")]

    sides = [sorted_epochs(raw) for raw in (draws[0].raw, plant("swapped conditions", *draws))]
    assert checked(*sides, ["evoked_conditions"])["evoked_conditions"]["verdict"] in FAILED


def test_made_up_responses_differ_and_a_delay_beyond_the_search_is_not_called_early(draws):
    real, second = (draw.raw.copy().crop(0, 100) for draw in draws)
    silent = mne.io.RawArray(draws[0].data - draws[0].evoked, real.info).set_annotations(real.annotations).crop(0, 100)
    assert checked(silent, second, ["evoked_size"])["evoked_size"]["verdict"] == "differs"
    second.annotations.onset -= 0.125
    late = checked(real, second, ["evoked_latency"])["evoked_latency"]
    assert late["value"] == 120 and "further off" in late["reason"]


def test_channels_that_the_generator_kills_count_against_it(draws):
    real, second = (draw.raw.copy().crop(0, 8) for draw in draws)
    second.apply_function(lambda values: 0 * values, picks=[3, 4])
    second.info["bads"] = [second.ch_names[3]]
    with pytest.warns(UserWarning, match="flat"):
        report = comparison_report(real, second)
    assert report.metrics["amplitude"]["worst_part"] == second.ch_names[4] and "on 1 of its" in report.opening[0]


@pytest.mark.parametrize("band", [(8, 12), (1, 5.5)])
def test_time_frequency_maps_stay_within_a_narrow_band(band, draws):
    pair = read_pair(*(draw.raw.copy().crop(0, 15).pick([0, 1]).filter(*band) for draw in draws))[0]
    low, high = time_frequency_figure(pair, None).axes[0].get_ylim()
    assert band[0] - 0.5 < low < high < band[1] + 0.5
