"""A moment's training of every tiny preset on a few channels, and a repeatable output of each."""

from unittest import mock

import numpy as np
import torch
from transformers import AutoFeatureExtractor, AutoModel, pipeline

import meg_transformers
from meg_transformers.hub.resources import preset_names
from meg_transformers.models.classifier import fitting
from meg_transformers.simulation import simulate

_QUICK = {"validation_windows": 2, "bf16": False, "per_device_train_batch_size": 2}
_GPT = _QUICK | {"hidden_size": 8, "num_attention_heads": 2, "vocab_size": 32}
_WAVENET = _QUICK | {"hidden_size": 4, "skip_size": 4, "head_size": 4, "vocab_size": 32}
_MEGXL = {"hidden_size": 8, "intermediate_size": 8, "fourier_size": 8}
SETTINGS = {
    "repeat": {},
    "ar-tiny": {},
    "gpt2meg-tiny": _GPT,
    "gpt2meg-group-tiny": _GPT,
    "gpt2meg-stream-tiny": _GPT,
    "wavenet-tiny": _WAVENET,
    "wavenet-mix-tiny": _WAVENET,
    "flatgpt2-tiny": _QUICK | {"hidden_size": 8, "num_buckets": 3, "codebook_size": 4},
    "jointmeg-tiny": _QUICK | {"hidden_size": 8, "num_regimes": 2, "ar_order": 16},
    "biocodec-tiny": {"hidden_size": 8, "num_filters": 2, "num_quantizers": 2, "codebook_size": 8},
    "megxl-tiny": _MEGXL | {"codec": "biocodec-tiny/", "validation_windows": 2},
    "megxl-words-tiny": {"pretrained": "megxl-tiny/", "head_hidden_size": 8, "num_virtual_sensors": 2, "held_out": 0.4},
    "classifier-tiny": {"pretrained": "megxl-tiny/"},
    "eeg2meg-tiny": _QUICK
    | {"hidden_size": 8, "token_size": 16, "codebook_size": 8, "latent_size": 4, "num_hidden_layers": 1},
}
STORED_RUNS = {
    "jointmeg-tiny": SETTINGS["jointmeg-tiny"],
    "classifier-tiny": {"hidden_size": 4, "num_hidden_layers": 1, "decoders": ["waveform"]},
    "megxl-tiny": _MEGXL | {"validation_windows": 2, "context_seconds": 3.84},
}
TINY_PRESETS = [name for name in preset_names() if name.endswith("-tiny") or f"{name}-tiny" not in preset_names()]


def recording(task="evoked", duration=30, **options):
    """Six MEG sensors and six electrodes."""
    raw = simulate(task, duration, eeg=True, sfreq=100, line_freq=None, **options).raw
    return raw.pick([*range(0, 306, 52), *(raw.ch_names.index(name) for name in ("Fz", "C3", "Cz", "C4", "Pz", "Oz"))])


def train_all(folder, **options):
    """Write `folder / preset` for every preset. A setting that ends in a slash names an earlier run."""
    evoked, words = recording(), recording("words", 100)
    for preset, settings in SETTINGS.items():
        settings = {key: str(folder / value) if str(value).endswith("/") else value for key, value in settings.items()}
        data = words if "words" in preset else evoked
        if "group" in preset:
            data = {"01": evoked, "02": recording(subject=2)}
        elif "classifier" in preset:  # its backbone has seen the others
            data = recording(seed=2)
        settings |= {"disable_tqdm": True}
        meg_transformers.train(preset, data, folder / preset, max_steps=2, settings=settings, **options)


def adapted_classifier(folder):
    """Write a classifier that has every linear decoder, with and without alignment, and one adapted subject."""
    data = {str(subject): recording(subject=subject, seed=subject + 2) for subject in (1, 2, 3)}
    with mock.patch.multiple(fitting, _EVIDENCE=-np.inf, stacking_weights=lambda scores, _: np.ones(len(scores))):
        settings = {"use_network": False, "hidden_size": 4, "tmax": 0.3, "disable_tqdm": True}
        meg_transformers.train("classifier-tiny", data, f"{folder}.checkpoints/group", settings=settings)
    classify = pipeline(model=f"{folder}.checkpoints/group")
    classify.adapt(recording(seed=9), use_labels=True).save_pretrained(folder)


def weight_sums(model):
    return np.array([value.detach().abs().sum() for _, value in sorted(model.named_parameters())])


@torch.no_grad()
def output_of(name, raw):
    """Load a folder or a Hub id through the `Auto` classes, and compute from a recording."""
    model, extractor = AutoModel.from_pretrained(name), AutoFeatureExtractor.from_pretrained(name)
    parts = {"model": model, "feature_extractor": extractor}
    if model.task == "forecasting":
        inputs = extractor(raw, subject=extractor.subject_names[-1], return_tensors="pt")
        window = slice(100, 99 + model.config.window_length)
        logits = model(
            inputs["input_ids"][..., window], inputs["condition_ids"][:, window], inputs["subject_ids"]
        ).logits
        logits = logits.mT if model.config.model_type == "jointmeg" else logits[:, :, -1:]
        decoded = extractor.decode(inputs["input_ids"][0, :, :5], subject=extractor.subject_names[-1]).get_data()
        coupling = [] if model.coupling is None else model.coupling
        return np.concatenate([np.ravel(part) for part in (logits.softmax(-1), 1e12 * decoded, coupling)])
    if model.config.model_type == "biocodec":
        encoded = model.encode(**extractor(raw, return_tensors="pt"))
        return model.decode(encoded.codes, encoded.scales)[..., :50].numpy().ravel()
    if model.config.model_type == "eeg2meg":
        return 1e12 * pipeline("eeg-to-meg", **parts)(raw, seed=0).get_data()[:, :50].ravel()
    if model.task == "classification":
        return np.array([result["score"] for result in pipeline("meg-classification", **parts)(raw)])
    if model.config.vocabulary:
        return np.ravel([ranked["scores"] for ranked in pipeline("meg-word-decoding", **parts)(raw, events=[2.0, 2.4])])
    return np.ravel(pipeline("meg-feature-extraction", **parts)(raw))
