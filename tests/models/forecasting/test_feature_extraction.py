import mne
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from small_data import small_raw

from meg_transformers import DataWarning, FlatGPT2FeatureExtractor, GPT2MEGFeatureExtractor, InputError
from meg_transformers.models.forecasting.mulaw import mulaw_decode, mulaw_encode


@pytest.fixture(scope="module")
def raw():
    return small_raw()


@pytest.fixture(scope="module")
def extractor(raw):
    return GPT2MEGFeatureExtractor().fit(raw)


def test_mulaw_gives_the_papers_tokens():
    assert mulaw_encode([-1, -0.5, -0.1, -0.01, 0, 0.01, 0.1, 0.5, 1]).tolist() == [
        0,
        16,
        52,
        98,
        128,
        157,
        203,
        239,
        255,
    ]
    assert mulaw_decode(np.array([0, 255])) == pytest.approx([-1, 1])


@given(st.lists(st.floats(-2, 2), min_size=1), st.sampled_from([2, 16, 256, 1000]))
def test_mulaw_is_ordered_and_every_value_lies_in_its_bin(values, size):
    values = np.sort(values)
    tokens = mulaw_encode(values, size).astype(int)
    assert (np.diff(tokens) >= 0).all()
    clipped = values.clip(-1, 1)
    assert (mulaw_decode(tokens - 0.5, size) <= clipped + 1e-9).all() and (
        clipped <= mulaw_decode(tokens + 0.5, size) + 1e-9
    ).all()
    assert mulaw_encode(mulaw_decode(np.arange(size), size), size).tolist() == list(range(size))


def test_tokens_follow_the_formula(raw, extractor):
    x = extractor.preprocess(raw).get_data()
    lower, median, upper = np.percentile(x, [25, 50, 75], axis=1, keepdims=True)
    z = ((x - median) / (upper - lower)).clip(-4, 4)
    u = z / np.abs(z).max(axis=1, keepdims=True)
    expected = np.floor(255 * (np.sign(u) * np.log1p(255 * np.abs(u)) / np.log(256) + 1) / 2 + 0.5)
    inputs = extractor(raw, return_tensors="pt")
    assert {name: tuple(value.shape) for name, value in inputs.items()} == {
        "input_ids": (1, 12, 3000),
        "condition_ids": (1, 3000),
        "subject_ids": (1,),
    }
    assert inputs["input_ids"].dtype == torch.int64 and (inputs["input_ids"][0].numpy() != expected).mean() < 1e-3
    first = extractor.condition_names.index(raw.annotations.description[0])
    assert inputs["condition_ids"][0, [99, 100, 149, 150]].tolist() == [0, first, first, 0]


@pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
def test_the_real_recording_comes_back_in_si_units_without_personal_details(sample_path, tmp_path):
    extractor = GPT2MEGFeatureExtractor().fit(sample_path)
    inputs, expected = extractor(sample_path), extractor.preprocess(sample_path)
    extractor.decode(inputs["input_ids"][0], inputs["condition_ids"][0]).save(tmp_path / "a_raw.fif")
    found, original = mne.io.read_raw_fif(tmp_path / "a_raw.fif"), mne.io.read_info(sample_path)
    errors = np.linalg.norm(found.get_data() - expected.get_data(), axis=1) / np.linalg.norm(
        expected.get_data(), axis=1
    )
    assert np.median(errors) < 0.015
    assert extractor.condition_names == ["no stimulus", "1", "2", "3", "4", "5", "32"] and len(found.annotations) == 31
    for ours, theirs in zip(found.info["chs"], original["chs"][:306], strict=True):
        assert (ours["ch_name"], ours["unit"], ours["coil_type"]) == (
            theirs["ch_name"],
            theirs["unit"],
            theirs["coil_type"],
        )
        np.testing.assert_allclose(ours["loc"], theirs["loc"], atol=1e-6)
    assert "Synthetic" in found.info["description"]
    assert not any(found.info[key] for key in ("meas_date", "subject_info", "dig", "experimenter"))


def test_order_spelling_and_extra_channels_change_no_token(raw, extractor):
    other = (
        small_raw()
        .reorder_channels(raw.ch_names[::-1])
        .rename_channels(lambda name: name.lower().replace("meg", "meg "))
    )
    extra = mne.io.RawArray(
        np.random.default_rng(0).random((2, raw.n_times)), mne.create_info(["MEG 2643", "EOG"], 200, ["grad", "eog"])
    )
    other.add_channels([extra], force_update_info=True)
    np.testing.assert_array_equal(extractor(other)["input_ids"], extractor(raw)["input_ids"])


def test_preprocessed_data_is_not_filtered_twice(raw, extractor):
    np.testing.assert_array_equal(extractor(extractor.preprocess(raw))["input_ids"], extractor(raw)["input_ids"])


@pytest.mark.parametrize("factor", [1e-6, 1e13])
def test_fitting_is_blind_to_the_unit_but_a_fitted_extractor_names_the_factor(raw, extractor, factor):
    scaled = mne.io.RawArray(raw.get_data() * factor, raw.info)
    tokens = GPT2MEGFeatureExtractor().fit(scaled)(scaled)["input_ids"]
    assert (tokens != extractor(raw)["input_ids"]).mean() < 1e-3
    with pytest.raises(InputError, match=f"{factor:.1e} times".replace("+", r"\+")):
        extractor(scaled)


def test_a_bad_channel_is_masked_and_one_that_is_always_bad_is_dropped(raw, extractor):
    marked = raw.copy()
    marked.info["bads"] = [raw.ch_names[1]]
    with pytest.warns(DataWarning, match=raw.ch_names[1]):
        assert extractor(marked)["channel_mask"].tolist() == [[index != 1 for index in range(12)]]
    with pytest.warns(DataWarning, match="bad in all training data"):
        assert raw.ch_names[1] not in GPT2MEGFeatureExtractor().fit(marked).channel_names


def test_epochs_make_a_batch_and_a_stimulus_ends_with_its_epoch(raw, extractor):
    inputs = extractor(mne.Epochs(raw, tmin=-0.2, tmax=0.295, baseline=None))
    assert inputs["input_ids"].shape == (28, 12, 50)
    assert (inputs["condition_ids"][:, :20] == 0).all() and (inputs["condition_ids"][:, 20:] > 0).all()


def test_each_subject_has_its_own_scale_and_unknown_names_list_the_known(raw):
    other = small_raw(seed=1)
    louder = mne.io.RawArray(5 * other.get_data(), other.info)
    extractor = GPT2MEGFeatureExtractor().fit({"10": louder, "9": raw})
    assert extractor.subject_names == ["9", "10"]
    assert np.median(extractor.iqr[1] / extractor.iqr[0]) == pytest.approx(5, rel=0.1)
    ids = extractor(louder, subject="10")["input_ids"]
    assert extractor.decode(ids[0], subject="10").get_data().std() == pytest.approx(louder.get_data().std(), rel=0.1)
    with pytest.raises(InputError, match="Unknown subject '11'.*'9', '10'"):
        extractor(raw, subject="11")
    with pytest.raises(InputError, match="knows 2 subjects"):
        extractor(raw)
    with pytest.raises(InputError, match="Unknown condition 'up'.*'left', 'right'"):
        extractor(raw, subject="9", events=[(1, 0, "up")])


def test_an_unfitted_extractor_says_so(raw):
    with pytest.raises(InputError, match="not fitted"):
        GPT2MEGFeatureExtractor()(raw)


@pytest.fixture(scope="module")
def buckets(raw):
    return FlatGPT2FeatureExtractor(num_buckets=4, codebook_size=16).fit(raw)


def test_buckets_gather_correlated_channels_and_keep_most_of_the_signal(raw, buckets):
    assert not set(buckets.buckets[:6]) & set(buckets.buckets[6:])  # the halves share no source
    ids, expected = buckets(raw)["input_ids"], buckets.preprocess(raw).get_data()
    assert ids.shape == (1, 4, 3000)
    assert np.mean(np.square(buckets.decode(ids[0]).get_data() - expected).sum(1) / np.square(expected).sum(1)) < 0.15


@given(st.integers(0, 1000))
def test_a_buckets_token_is_the_greedy_pair_of_nearest_vectors(buckets, seed):
    z = np.random.default_rng(seed).standard_normal((12, 1))
    for bucket, (token,) in enumerate(buckets.tokenize(z)):
        (first, second), vector = buckets.tables[:, :, buckets.buckets == bucket], z[buckets.buckets == bucket, 0]
        i = np.linalg.norm(first - vector, axis=1).argmin()
        assert token == 16 * i + np.linalg.norm(second - (vector - first[i]), axis=1).argmin()


def test_too_few_channels_or_samples_for_the_buckets_are_explained(raw):
    with pytest.raises(InputError, match="12 channels, fewer than the 30 buckets"):
        FlatGPT2FeatureExtractor().fit(raw)
    with pytest.raises(InputError, match="128 vectors need as many training samples, got 100"):
        FlatGPT2FeatureExtractor(num_buckets=2).fit(small_raw(seconds=1, labels=()))
