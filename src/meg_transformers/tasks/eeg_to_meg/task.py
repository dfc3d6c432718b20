"""Train the EEG-to-MEG generator: the linear map and the latent in closed form, then the network, then one gain."""

import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor

from meg_transformers.tasks.eeg_to_meg.splits import PairedSplit
from meg_transformers.data.pieces import spread_pieces
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError, warn
from meg_transformers.metrics.scaling import correlate
from meg_transformers.models.eeg2meg import EEG2MEGConfig, EEG2MEGModel
from meg_transformers.models.eeg2meg.configuration_eeg2meg import ENCODER_SIZES
from meg_transformers.models.eeg2meg.sampling import Sampling, pad_to, synthesize
from meg_transformers.models.labram import LaBraMModel
from meg_transformers.models.labram.electrodes import ELECTRODES, electrode_ids
from meg_transformers.models.labram.feature_extraction_labram import SAMPLING_RATE, UNIT
from meg_transformers.models.loading import load_model
from meg_transformers.recordings.spans import total_length
from meg_transformers.tasks.eeg_to_meg.examples import Crops, read_pair, ridge_pieces, spread_windows
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.results import HeldOutScore, Trained
from meg_transformers.training.run import Run

logger = logging.getLogger(__name__)

NOT_PRETRAINED = "The EEG encoder is not pre-trained"
_LATENT_WINDOWS = 128
_LOWEST_PLAIN_GAIN = 0.05


def window(recipe: Recipe) -> int:
    """Give the model's window in samples."""
    return int(recipe.config.window_length)


def split_settings(recipe: Recipe, seed: int) -> PairedSplit:
    """Give the split that the recipe asks for."""
    return PairedSplit(window(recipe), recipe.arguments["split"], recipe.arguments["held_out"], seed)


def train(run: Run) -> Trained:
    """Fit the recipe's generator."""
    recipe, encoder = run.recipe, _load_encoder(run.recipe)
    data = run.prepare()
    model = EEG2MEGModel.from_pretrained(recipe.folder) if recipe.trained else _build(recipe, data.extractor, encoder)
    note = {}
    if not model.config.pretrained_encoder:
        fate = "keeps its random weights" if model.config.freeze_encoder else "is trained with the rest of the model"
        note = {"note": f"{NOT_PRETRAINED}: it {fate}."}
        if not recipe.trained and run.is_main:
            warn(f"{note['note']} To use LaBraM, see `meg-transformers convert labram` and --set encoder=FOLDER.")
    penalty = model.linear_map.fit(ridge_pieces(data), total_length(data.spans("train")[:, 1:]))
    if not recipe.trained:
        _fit_latent(model, data)
    validation = Crops(data, "validation", model.config, run.count("validation_windows") or 64, 0)
    model = run.fit(model, data.extractor, Crops(data, "train", model.config, run.example_count, run.seed), validation)
    if not run.is_main:
        return Trained(model, data.extractor, [])

    samples = round(recipe.arguments.get("scored_seconds", 20) * data.extractor.sampling_rate)
    sampling = Sampling(num_draws=4, seed=run.seed)
    eeg, meg, good = spread_windows(data, "validation", model.config, samples)
    _fit_mean_gain(model, eeg, meg, good, sampling)
    with torch.no_grad():
        crops = [pad_to(values[:, : window(recipe)], window(recipe)).to(model.device) for values in eeg]
        used = len(torch.cat([model(crop[None]).codes for crop in crops]).unique())
    logger.info(f"{used} of {model.config.codebook_size} codes are in use on the validation data.")
    details = {"scored_on": data.held_out, "ridge_penalty": penalty, "codes_in_use": used}
    details |= {"mean_gain": float(model.mean_gain), **note}
    scores = _scores(model, *spread_windows(data, data.held_out, model.config, samples), sampling)
    return Trained(model, data.extractor, scores, details)


def _load_encoder(recipe: Recipe) -> LaBraMModel | None:
    if (name := recipe.arguments.get("encoder")) is None:
        return None
    if recipe.trained:
        raise InputError("A trained generator already holds its encoder. To change it, train from a preset.")
    if str(name).endswith((".pth", ".pt", ".ckpt")):
        raise InputError(f"encoder is a model folder. Make one with: meg-transformers convert labram {name} -o FOLDER")
    encoder, _ = load_model(str(name))
    if not isinstance(encoder, LaBraMModel):
        raise InputError(f"encoder must be a LaBraM, but {name} holds a {type(encoder).__name__}.")
    if recipe.extractor.sampling_rate != SAMPLING_RATE:
        raise InputError(f"LaBraM was pre-trained at {SAMPLING_RATE:g} Hz, so sampling_rate must be that too.")
    return encoder


def _build(recipe: Recipe, extractor: Any, encoder: LaBraMModel | None) -> EEG2MEGModel:
    settings = recipe.config_for(extractor).to_dict() | {"pretrained_encoder": encoder is not None}
    if encoder is not None:
        settings["encoder_config"] = {name: getattr(encoder.config, name) for name in ENCODER_SIZES}
    if "freeze_encoder" not in recipe.changed:
        settings["freeze_encoder"] = encoder is not None  # a random frozen encoder would only destroy information
    if settings["window_length"] % (patch := 1 if encoder is None else encoder.config.patch_size):
        raise InputError(f"With this encoder, window_length must be a multiple of {patch}.")
    model = EEG2MEGModel(EEG2MEGConfig.from_dict(settings))
    ids = np.arange(model.config.num_electrodes) % len(ELECTRODES) + 1
    if encoder is not None:
        model.conditioner.encoder.load_state_dict(encoder.state_dict())
        ids = electrode_ids(extractor.eeg_sensors)
    model.conditioner.electrode_ids.copy_(torch.from_numpy(ids))
    model.conditioner.encoder_scale.copy_(torch.from_numpy(extractor.scales("eeg")[1][:, 0] / UNIT))
    return model


def _fit_latent(model: EEG2MEGModel, data: PreparedData) -> None:
    size, powers, residuals = model.config.window_length, [], []
    for piece in spread_pieces(data.spans("train"), size, _LATENT_WINDOWS * size, size // 2)[: 4 * _LATENT_WINDOWS]:
        eeg, meg = (pad_to(values, size) for values in read_pair(data, "train", *piece))
        residuals.append(model.residual(meg, model.start(eeg)))
        powers.append(model.band_powers(meg[None]))
    model.latent.fit(torch.stack(residuals))
    if model.config.band_weighting == "inverse_power":
        power = torch.stack(powers).mean(0)
        # A band that the filters have emptied must not get all the weight.
        model.band_weights.copy_(power.mean() / power.clamp(min=0.01 * float(power.mean())))


def _fit_mean_gain(
    model: EEG2MEGModel, eeg: list[Tensor], meg: list[Tensor], good: list[np.ndarray], sampling: Sampling
) -> None:
    """Find how much of the generated part brings a mean closest to the truth."""
    model.mean_gain.fill_(1)
    shared = power = 0.0
    for values, truth, rows, mean in zip(eeg, meg, good, synthesize(model, eeg, sampling), strict=True):
        start = model.start(values.to(model.device)).cpu()
        shared += float(((mean - start) * (truth - start))[rows].sum())
        power += float((mean - start)[rows].square().sum())
    # With no linear map to fall back to, a gain of zero would give flat channels, which other tools reject.
    lowest = 0.0 if model.config.use_linear_map else _LOWEST_PLAIN_GAIN
    model.mean_gain.fill_(float(np.clip(shared / power if power else 0, lowest, 1)))


def _scores(
    model: EEG2MEGModel, eeg: list[Tensor], meg: list[Tensor], good: list[np.ndarray], sampling: Sampling
) -> list[HeldOutScore]:
    def pearson(guesses: list[Tensor]) -> float:
        triples = zip(meg, guesses, good, strict=True)
        return float(np.mean([correlate(real.numpy(), guess.numpy())[rows].mean() for real, guess, rows in triples]))

    ridge = pearson([model.linear_map(values.to(model.device)).cpu() for values in eeg])
    kinds = {f"the mean of {sampling.num_draws} draws": sampling, "one draw": Sampling(seed=sampling.seed)}
    return [
        HeldOutScore(f"Held-out Pearson r of {name}", pearson(synthesize(model, eeg, kind)), "ridge regression", ridge)
        for name, kind in kinds.items()
    ]
