"""A small JointMEG whose every table is filled, and recordings that it learns in a moment."""

import numpy as np
import torch
from scipy.signal import lfilter
from small_data import QUICK, small_raw
from transformers import pipeline

import meg_transformers
from meg_transformers import JointMEGConfig, JointMEGModel

NETWORK = {"hidden_size": 8, "num_attention_heads": 2, "num_hidden_layers": 1}
SETTINGS = QUICK | NETWORK | {"ar_order": 16, "num_regimes": 3, "per_device_train_batch_size": 2}


def random_model(**settings):
    sizes = {"num_channels": 5, "num_conditions": 4, "num_subjects": 2, "num_covariates": 1, "response_length": 6}
    lags = {"ar_order": 4, "var_order": 2, "var_components": 3, "regime_lags": 3, "loss_window": 14}
    regimes = {"num_regimes": 3, "regime_components": 3, "regime_features": 5, "sliding_window": 3}
    torch.manual_seed(0)
    model = JointMEGModel(JointMEGConfig(**NETWORK | sizes | lags | regimes | settings)).eval()
    for name, tensor in model.state_dict().items():
        noise = (0.3 if name.startswith("network") or "responses" in name else 0.1) * torch.randn_like(tensor)
        tensor += noise.tril() if name.endswith(("cholesky", "whiteners")) else noise
    channels, rank = model.space.basis.shape
    model.space.set_to(0.5 + torch.rand(channels), torch.linalg.qr(torch.randn(channels, channels))[0][:, :rank])
    return model


def random_inputs(model, length, steps=0):
    config, generator = model.config, torch.Generator().manual_seed(1)
    runs = torch.randint(config.num_conditions, (2, length + steps), generator=generator)
    return {
        "input_ids": torch.randn(2, config.num_channels, length, generator=generator),
        "condition_ids": runs.repeat_interleave(3, 1)[:, : length + steps],
        "covariates": torch.randn(2, config.num_covariates, length + steps, generator=generator),
        "subject_ids": torch.arange(2) % config.num_subjects,
    }


def contract_case():
    inputs = random_inputs(model := random_model(num_hidden_layers=2), 24)
    return model, inputs | {"labels": inputs["input_ids"]}


CASES = {"JointMEGModel": contract_case}


def bursting_raw(seconds=120, seed=0):
    """`small_raw`, with one 22 Hz source that all six channels see, and that is on a third of the time."""
    raw, random = small_raw(seconds, channels=6, sfreq=100, seed=seed), np.random.default_rng([seed, 1])
    source = lfilter([1], [1, -2 * 0.95 * np.cos(2 * np.pi * 0.22), 0.95**2], random.standard_normal(raw.n_times))
    source *= 3 * (random.random(2 * seconds) < 1 / 3).repeat(50) / source.std()
    raw._data += np.outer(raw.get_data().std(1) * [1, -1, 0.5, 1, -0.7, 0.4], source)
    return raw


def trained(data, folder, max_steps=2, start="jointmeg-tiny", **settings):
    """Return the pipeline, and each baseline's loss by its name, beside the model's."""
    settings = (SETTINGS if start == "jointmeg-tiny" else QUICK) | settings
    result = meg_transformers.train(start, data, folder, max_steps=max_steps, settings=settings)
    losses = {score.baseline_name: score.baseline for score in result.scores} | {"model": result.scores[0].value}
    return pipeline("meg-generation", model=str(folder)), losses


def closed_form(preset, data, events=None, **settings):
    """Return the pipeline of a model that has been fitted, but has taken no training step."""
    settings = settings if preset != "jointmeg-tiny" else NETWORK | {"ar_order": 16, "num_regimes": 1} | settings
    model, extractor = meg_transformers.from_preset(preset, data, settings=settings, events=events)
    return pipeline("meg-generation", model=model.eval(), feature_extractor=extractor)
