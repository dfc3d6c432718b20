"""BioCodec and MEG-XL from recordings to results. One chain of small runs serves all the tests."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from launching import launch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from transformers import AutoFeatureExtractor, AutoModel, pipeline

import meg_transformers
from meg_transformers import BioCodecModel, InputError
from meg_transformers.simulation import simulate
from meg_transformers.studies.common.frame import run_study

pytestmark = [pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")]


def listener(duration, channels=24, **options):
    raw = simulate("words", duration, sfreq=50, snr=6, line_freq=None, **options).raw.pick("meg")
    return raw.pick(np.linspace(0, len(raw.ch_names) - 1, channels).astype(int))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("megxl")


@pytest.fixture(scope="module")
def raw():
    return listener(600)


@pytest.fixture(scope="module")
def recording(raw, root):
    raw.save(root / "story_raw.fif")
    notes = raw.annotations
    table = pd.DataFrame([dict(extra) for extra in notes.extras]).assign(onset=notes.onset, trial_type="speech")
    table.to_csv(root / "story_events.tsv", sep="\t", index=False)
    return root / "story_raw.fif"


@pytest.fixture(scope="module")
def codec(recording, root):
    settings = {
        "num_quantizers": 3,
        "codebook_size": 32,
        "spectral_loss_weight": 0,
        "h_freq": 12,
        "clips_per_example": 8,
    }
    return meg_transformers.train("biocodec-tiny", recording, root / "codec", max_steps=200, settings=settings)


@pytest.fixture(scope="module")
def pretrained(codec, root):
    systems = enumerate([("neuromag", 12), ("ctf", 10), ("kit", 8)] * 2, start=2)
    data = {str(n): listener(120, channels, subject=n, system=system) for n, (system, channels) in systems}
    settings = {"codec": str(root / "codec"), "split": "subject", "per_device_train_batch_size": 4}
    return meg_transformers.train("megxl-tiny", data, root / "pretrained", max_steps=300, settings=settings)


def train_words(data, root, name, steps=100, resume=False, **settings):
    settings = {"pretrained": str(root / "pretrained"), "held_out": 0.4, "head_hidden_size": 64} | settings
    return meg_transformers.train(
        "megxl-words-tiny", data, root / name, max_steps=steps, settings=settings, resume=resume
    )


@pytest.fixture(scope="module")
def decoder(pretrained, recording, root):
    return train_words(recording, root, "decoder")


def test_the_codec_learns(codec, recording, root):
    (score,) = codec.scores
    assert score.value > max(0.7, score.baseline)
    found = meg_transformers.evaluate(root / "codec", recording, output=root / "codec-report", examples=6)
    assert found["reconstruction_r"]["value"] == pytest.approx(score.value, abs=0.05)


def test_pretraining_on_mixed_helmets_beats_the_code_frequencies(pretrained, recording, root):
    assert pretrained.scores[0].value < pretrained.scores[0].baseline
    assert json.loads((root / "pretrained" / "training.json").read_text())["data"]["systems"] == [
        "CTF",
        "KIT",
        "Neuromag",
    ]
    found = meg_transformers.evaluate(root / "pretrained", recording, output=root / "masked-report")
    assert found["masked_loss"]["value"] < found["masked_loss"]["floor"]


def test_words_are_learnt_but_not_from_noise_or_shuffled_labels(decoder, raw, recording, root):
    assert decoder.scores[0].value > 0.5
    found = meg_transformers.evaluate(root / "decoder", recording, output=root / "word-report")
    assert found["top10_of_50"]["value"] == pytest.approx(decoder.scores[0].value, abs=0.05)
    assert max(found[f"top10_of_50_{control}"]["value"] for control in ("noise", "shuffled")) < 0.32

    model, network, linear = (found[f"top10_of_50{part}"] for part in ("", "_network", "_linear"))
    assert (model["floor_name"], model["floor"], linear["floor"]) == ("linear decoder", linear["value"], 0.2)
    assert model["value"] > linear["value"] - 0.03 and min(network["value"], linear["value"]) > 0.7
    assert decoder.scores[0].baseline == pytest.approx(linear["value"], abs=0.05)
    card = (root / "decoder" / "README.md").read_text()
    assert f"{decoder.scores[0].baseline:.3f} | linear decoder" in card and "| Network alone" in card

    notes = raw.annotations
    words = np.random.default_rng(0).permutation(notes.description)
    shuffled = raw.copy().set_annotations(mne.Annotations(notes.onset, notes.duration, words))
    assert max(score.value for score in train_words(shuffled, root, "shuffled").scores) < 0.32


def test_a_linear_decoder_is_fitted_where_the_model_has_none_for_the_helmet(decoder, root):
    other = listener(200, 16, system="kit")
    found = meg_transformers.evaluate(root / "decoder", other, output=root / "kit-report", noise_control=False)
    assert found["top10_of_50"]["floor"] == found["top10_of_50_linear"]["value"] > 0.5
    assert found["top10_of_50"]["value"] == found["top10_of_50_network"]["value"]
    saved = (root / "kit-report" / "metrics.json").read_text()
    assert "fitted on the other words" in saved and "network decodes alone" in saved
    assert "top10_of_50_linear_path" not in found


def test_without_a_test_split_the_tuned_rows_win_no_verdict_and_the_card_says_why(pretrained, root):
    data = [listener(150, channels=8, seed=seed) for seed in (1, 2)]
    train_words(data, root, "two", 1, split="recording")
    found = meg_transformers.evaluate(root / "two", data, noise_control=False)
    assert {row["verdict"] for row in found.values()} <= {"inconclusive", None}
    assert found["top10_of_50_linear"]["value"] > 2 * found["top10_of_50_linear"]["floor"]
    assert "They are of the validation split" in (root / "two/README.md").read_text()


def test_a_run_resumes_with_the_head_that_it_began_with(pretrained, root):
    data, settings = listener(100, channels=4), {"eval_steps": 1, "lr_scheduler_type": "constant"}
    earlier = {"temporal_filters": 0, "num_virtual_sensors": 16, "linear_path": False, "window_scales": None}
    train_words(data, root, "earlier", 1, **settings, **earlier, runs_by_text=False)
    resumed = train_words(data, root, "earlier", 2, resume=True, **settings)
    assert resumed.model.config.temporal_filters == 0 and resumed.model.linear_path is None


def test_sentences_from_training_are_held_out_for_other_subjects(decoder, root):
    other = listener(600, subject=2)
    meg_transformers.evaluate(root / "decoder", other, output=root / "other-report", noise_control=False)
    assert 100 < json.loads((root / "other-report" / "metrics.json").read_text())["details"]["words"] < 450


def test_model_folders_hold_no_path(decoder, root):
    for file in [*(root / "pretrained").iterdir(), *(root / "decoder").iterdir()]:
        assert root.name.encode() not in file.read_bytes(), file.name


def test_decoding_needs_neither_t5_nor_the_labels(decoder, raw, recording, root, cli, monkeypatch):
    monkeypatch.setattr("meg_transformers.tasks.words.vectors.embed_words", None)
    assert cli("decode", root / "decoder", recording, "--output", root / "words.tsv", "--top-k", 3)[0] == 0
    table = pd.read_csv(root / "words.tsv", sep="\t", keep_default_na=False)
    assert table.label.tolist() == raw.annotations.description.tolist()[: len(table)] and "word_4" not in table
    assert (table.word_1 == table.label).mean() > 0.3

    decode = pipeline("meg-word-decoding", model=str(root / "decoder"))
    assert [entry["words"][0] for entry in decode(recording, events=table.onset[:16].tolist())] == list(
        table.word_1[:16]
    )
    ctf = decode(listener(20, system="ctf"), vocabulary=["The", "house"])
    assert sorted(ctf[0]["words"]) == ["house", "the"]
    assert "cannot do meg-word-decoding" in cli("decode", root / "pretrained", recording, "-o", root / "x.tsv")[1]


def test_a_prepared_set_trains_the_papers_head_once_coded(pretrained, root, monkeypatch):
    recording = listener(400, seed=3)
    meg_transformers.prepare("megxl-words-tiny", recording, root / "prepared", settings={"word_head": "mlp"})
    calls, encode = [], BioCodecModel.encode
    monkeypatch.setattr(BioCodecModel, "encode", lambda *arguments: calls.append(1) or encode(*arguments))
    settings = {"pretrained": str(root / "pretrained"), "data_fraction": 0.02, "backbone_learning_rate": 0}
    trained = meg_transformers.train(
        "megxl-words-tiny", root / "prepared", root / "mlp", max_steps=6, settings=settings
    )
    rows = meg_transformers.prepare(
        "megxl-words-tiny", recording, root / "prepared", settings={"word_head": "mlp"}
    ).dataset
    assert len(calls) == int(0.02 * len(rows["train"])) + len(rows["validation"]) + len(rows["test"])
    assert trained.model.config.num_channels == len(trained.feature_extractor.channel_names) == 24
    torch.testing.assert_close(trained.model.megxl.state_dict(), pretrained.model.megxl.state_dict())
    found = meg_transformers.evaluate(root / "mlp", root / "prepared", noise_control=False)
    assert found["top10_of_50"]["value"] == pytest.approx(trained.scores[0].value)
    with pytest.raises(InputError, match="too few words for data_fraction"):
        meg_transformers.train(
            "megxl-words-tiny", root / "prepared", root / "x", settings=settings | {"data_fraction": 1e-3}
        )


def test_a_decoder_trains_further(decoder, root):
    further = meg_transformers.train(root / "decoder", listener(120, system="kit"), root / "further", max_steps=1)
    assert set(further.model.config.vocabulary) == set(decoder.model.config.vocabulary)


def test_embeddings_suit_scikit_learn_at_any_length(pretrained, root):
    embed = pipeline("meg-feature-extraction", model=str(root / "pretrained"))
    raw = simulate(duration=70, sfreq=100, snr=4, conditions=2).raw
    epochs = mne.Epochs(raw, mne.find_events(raw), tmin=-0.1, tmax=0.6, picks=np.arange(0, 306, 10), preload=True)
    features = embed(epochs)
    assert features.shape == (len(epochs), 31 * 32)
    assert cross_val_score(LogisticRegression(), features, epochs.events[:, 2], cv=3).mean() > 0.75

    raw = raw.pick(np.arange(5)).crop(0, 20, include_tmax=False)
    tokens = embed(raw, window=0.24, pool="both")
    assert tokens.shape == (84, 32) and embed(raw).shape == (21, 5 * 32)
    np.testing.assert_allclose(embed(raw, window=np.inf, pool="both")[0], tokens.mean(0), atol=1e-4)
    np.testing.assert_allclose(embed(raw, window=4.8, pool="channels")[1], tokens[20:40].ravel(), atol=1e-4)
    assert embed(raw.crop(0, 0.1)).shape == (1, 5 * 32)


def study(name, root, model=None, **settings):
    """Return a study's rows, and the folders of the models that it has trained."""
    listener(200, channels=4, seed=4).save(path := root / f"{name}_raw.fif")
    rows = run_study(name, [path], root / name, model=model, max_steps=2, settings=settings).rows
    assert (root / name / "figure.png").exists()
    return rows, {file.parent.name: file.parent for file in root.glob(f"{name}.runs/*/*/training.json")}


def distance(first, second):
    layers = [AutoModel.from_pretrained(each).base_model.layers.state_dict() for each in (first, second)]
    return max((layers[0][name] - layers[1][name]).abs().max().item() for name in layers[0])


def test_the_study_of_data_efficiency_sets_a_pretrained_network_against_a_new_one(pretrained, root):
    rows, models = study("data-efficiency", root, root / "pretrained", fractions=[0.5])
    assert distance(models["pre-trained-0.5"], root / "pretrained") < 0.02
    assert distance(models["scratch-0.5"], root / "pretrained") > 0.1
    for row in rows:
        folder = models[f"{row['start']}-0.5"]
        metrics = meg_transformers.evaluate(folder, root / "data-efficiency_raw.fif", noise_control=False)
        network = next(score["value"] for name, score in metrics.items() if name.endswith("_network"))
        assert row["network"] == pytest.approx(network, abs=0.03)
    assert rows[0]["training_words"] == rows[1]["training_words"] and rows[0]["network"] != rows[1]["network"]


def test_the_study_of_context_probes_the_model_that_it_has_pretrained(root):
    (row,), models = study("context", root, contexts=[1.92])
    probe, backbone = (next(path for name, path in models.items() if ("probe" in name) == x) for x in (True, False))
    assert distance(probe, backbone) == 0 and AutoFeatureExtractor.from_pretrained(backbone).context_seconds == 1.92
    masked = meg_transformers.evaluate(backbone, root / "context_raw.fif")["masked_accuracy"]
    assert (row["masked_accuracy"], row["commonest_code"]) == pytest.approx((masked["value"], masked["floor"]))


def test_the_study_of_attention_has_a_row_for_each_layer(pretrained, root):
    rows, models = study("attention", root, root / "pretrained")
    assert len(rows) == AutoModel.from_pretrained(root / "pretrained").config.num_hidden_layers and not models


def test_the_examples_run_on_two_processes(root):
    listener(100, channels=4).save(root / "two_raw.fif")
    shared = ["--data", "two_raw.fif", "--max-steps", 2, "--set", "tile_tokens=256"]
    fine_tuning = "finetune_words.py", *shared, "--set", "pretrained=megxl-pretrained"
    assert launch(root, ("pretrain_megxl.py", *shared), fine_tuning).count("Processes: 2") == 2
    assert (root / "megxl-decoder" / "model.safetensors").exists()


def test_the_papers_presets_train_by_epochs_when_made_small(codec, root):
    data = listener(100, channels=4)
    small = {"hidden_size": 16, "num_hidden_layers": 1, "intermediate_size": 16, "num_train_epochs": 2, "held_out": 0.4}
    settings = small | {"codec": str(root / "codec"), "context_seconds": 15}
    meg_transformers.train("megxl", data, root / "paper", settings=settings)
    summary = json.loads((root / "paper" / "training.json").read_text())
    assert summary["steps"] == 2 * (summary["data"]["seconds"]["train"] // 15)

    settings = small | {"pretrained": str(root / "paper"), "text_model": "google-t5/t5-small", "head_hidden_size": 8}
    config = meg_transformers.train("megxl-words", data, root / "paper-words", settings=settings).model.config
    assert (config.word_vector_size, config.text_layer, config.num_channels, config.word_samples) == (512, 3, 4, 150)

    settings = {"num_filters": 2, "num_residual_layers": 0, "num_quantizers": 1, "clips_per_example": 1}
    settings |= {"per_device_train_batch_size": 1}
    meg_transformers.train("biocodec", data, root / "paper-codec", settings=settings | {"num_train_epochs": 1})
    summary = json.loads((root / "paper-codec" / "training.json").read_text())
    assert summary["steps"] == 4 * 50 * summary["data"]["seconds"]["train"] // 1250
