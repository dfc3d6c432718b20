"""Labels and trials that are easy to misread."""

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.fft
import torch
from small_data import saved, small_raw
from transformers import pipeline

import meg_transformers as mt
from meg_transformers import InputError
from meg_transformers.models.classifier import cosines, linear_part, rhythms

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
LINEAR = {"use_network": False, "decoders": ["waveform"]}


def epochs_of(raw, **options):
    return mne.Epochs(raw, tmin=0, tmax=0.5, baseline=None, **options)


@pytest.fixture(scope="module")
def fitted():
    epochs = epochs_of(small_raw(30, 3, 100), preload=True)
    return mt.MEGClassifier(settings=LINEAR).fit(epochs, epochs.events[:, 2])


def test_each_result_carries_its_epochs_number(fitted, small_model):
    raw = small_raw(12, 12, 100, seed=1)
    raw._data[0, 320] += 1e-9
    raw._data[:, 620:625] = np.nan
    lazy = epochs_of(raw, reject={"grad": 1e-10})
    truth, kept = lazy.events[:, 2], [0, 1, 3, 4, 6, 7, 8, 9]
    results = pipeline("meg-classification", model=fitted.model_, feature_extractor=fitted.feature_extractor_)(lazy)
    assert [(each["epoch"], each["label"]) for each in results] == [(row, str(truth[row])) for row in kept]
    rows = pipeline("meg-feature-extraction", model=str(small_model[0]))(lazy)
    assert np.flatnonzero(np.isfinite(rows).all(axis=1)).tolist() == kept and len(rows) == len(lazy.events) == 10
    assert fitted.predict_proba(epochs_of(raw, preload=True))[5].tolist() == [0.5, 0.5]


def test_an_array_needs_its_rate():
    with pytest.raises(InputError, match="Pass sfreq="):
        mt.MEGClassifier().fit(np.zeros((8, 2, 50)), np.arange(8) % 2)


def test_a_group_model_serves_as_a_backbone_for_anyone(tmp_path):
    model, extractor = mt.from_preset("gpt2meg-tiny", {name: small_raw(8, 3, 100, i) for i, name in enumerate("ab")})
    model.save_pretrained(tmp_path), extractor.save_pretrained(tmp_path)
    train, test = (epochs_of(small_raw(30, 3, 100, seed), preload=True) for seed in (2, 3))
    assert mt.MEGClassifier(pretrained=tmp_path).fit(train, train.events[:, 2]).score(test, test.events[:, 2]) > 0.9


def test_the_column_that_was_named_is_the_target(tmp_path):
    raw = small_raw(8, 3, 100)
    epochs, columns = epochs_of(raw, preload=True), {"Response": [*"abbaab"], "response": [*"xxxyyy"]}
    epochs.metadata = pd.DataFrame(columns)
    table = pd.DataFrame({"onset": range(1, 7), "trial_type": [*"pqpqpq"], **columns})
    for data, options in ((epochs, {}), (raw, {"events": table})):
        for target, labels in columns.items():
            assert (
                mt.ClassifierFeatureExtractor(target=target).find(data, **options)[0].read().events.columns["trial"]
                == labels
            )
        with pytest.raises(InputError, match="could be the column 'Response' or 'response'"):
            mt.ClassifierFeatureExtractor(target="RESPONSE").find(data, **options)[0].read()


@pytest.mark.parametrize(("hands", "level"), [("left right", "trial"), ("R R", "recording"), ("left left", None)])
def test_a_column_of_both_tables_is_the_trials_if_it_varies(tmp_path, hands, level):
    path = saved(small_raw(8, 3, 100, labels=()), tmp_path / "sub-01/sub-01_raw.fif")
    rows = "".join(f"{onset}\ta\t{hand}\n" for onset, hand in enumerate(hands.split(), 1))
    path.with_name("sub-01_events.tsv").write_text(f"onset\ttrial_type\thand\n{rows}")
    (tmp_path / "participants.tsv").write_text("participant_id\thand\nsub-01\tR\n")
    (source,) = mt.ClassifierFeatureExtractor(target="hand").find(path)
    if level is None:
        with pytest.raises(InputError, match="level=trial or level=recording"):
            source.read()
    else:
        assert list(source.read().events.columns) == [level]


def test_numbers_with_marks_between_thousands_never_become_classes(tmp_path):
    def names(*cells):
        rows = "".join(f"sub-{i}\t{cell}\n" for i, cell in enumerate(cells))
        (tmp_path / "participants.tsv").write_text(f"participant_id\tvolume\n{rows}")
        extractor = mt.ClassifierFeatureExtractor(target="volume")
        return [source.read().events.columns["recording"][0] for source in extractor.fit(tmp_path).find(tmp_path)]

    for index in range(3):
        saved(small_raw(4, 3, 100, index), tmp_path / f"sub-{index}_raw.fif")
    assert names("1.200,5", "980", "1.100,25") == ["1200.5", "980", "1100.25"]
    with pytest.raises(InputError, match="'1.200,5'.*Write them like 1234.5"):
        names("1.200,5", "1.300", "980.5")


def test_events_at_one_onset_are_one_trial_with_both_tags():
    events = [(1, "face"), (1.004, "tone"), (2, "house"), (3, "face"), (3, "face")]
    raw = small_raw(6, 3, 250, labels=())
    assert mt.ClassifierFeatureExtractor().fit(raw, events=events).label_names == ["face", "face/tone", "house"]
    chosen = mt.ClassifierFeatureExtractor(classes=["face", "house"]).fit(raw, events=events)
    assert chosen.as_dataset(raw, None, events=events)["labels"][:].tolist() == [0, 1, 0]


def test_long_trials_are_transformed_without_a_matrix_of_their_length():
    values = torch.randn(2, 3, 1500, generator=torch.Generator().manual_seed(0))
    expected = scipy.fft.dct(values.numpy(), norm="ortho")
    np.testing.assert_allclose(cosines.to_cosines(values, 0, 1200), expected[..., :1200], atol=1e-3)
    np.testing.assert_allclose(cosines.from_cosines(torch.from_numpy(expected)), values, atol=1e-3)
    config = mt.ClassifierConfig(window_length=60_000, num_channels=2, max_whitened_length=1000)
    for name in linear_part.DECODERS_BY_LEVEL["trial"]:  # a matrix of that length would take 14 GB
        assert linear_part.DECODERS[name](config)(torch.randn(1, 2, 60_000)).isfinite().all()


def test_the_spectrum_is_the_same_by_either_way(monkeypatch):
    decoder, values = rhythms.Spectrum(mt.ClassifierConfig(window_length=90)), torch.randn(2, 3, 90)
    expected = decoder.features(values)
    monkeypatch.setattr(rhythms, "LONGEST_MATRIX", 10)
    torch.testing.assert_close(decoder.features(values), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("name", ["labels.CSV", "labels.xlsx"])
def test_a_table_is_what_its_name_says(fitted, cli, tmp_path, name):
    fitted.model_.save_pretrained(tmp_path / "model"), fitted.feature_extractor_.save_pretrained(tmp_path / "model")
    status, printed = cli(
        "classify", tmp_path / "model", saved(small_raw(5, 3, 100), tmp_path / "a_raw.fif"), "-o", tmp_path / name
    )
    if name.endswith("CSV"):
        assert (tmp_path / name).read_text().startswith("recording,subject,")
    else:
        assert status == 1 and "Use .tsv or .csv" in printed and not (tmp_path / name).exists()
