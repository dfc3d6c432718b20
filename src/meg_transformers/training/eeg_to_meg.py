"""Train the EEG-to-MEG generator: the linear map and the latent in closed form, then the network, then one gain."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from meg_transformers.data.paired import PairedSplit
from meg_transformers.data.pieces import spread_pieces
from meg_transformers.data.store import PreparedData
from meg_transformers.data.windows import IndexedExamples
from meg_transformers.errors import InputError, warn
from meg_transformers.metrics.scaling import correlate
from meg_transformers.models.eeg2meg import EEG2MEGConfig, EEG2MEGModel
from meg_transformers.models.eeg2meg.configuration_eeg2meg import ENCODER_SIZES
from meg_transformers.models.eeg2meg.linear_map import REACH
from meg_transformers.models.eeg2meg.sampling import Sampling, pad_to, synthesize
from meg_transformers.models.labram import LaBraMModel
from meg_transformers.models.labram.electrodes import ELECTRODES, electrode_ids
from meg_transformers.models.labram.feature_extraction_labram import SAMPLING_RATE, UNIT
from meg_transformers.models.loading import load_model
from meg_transformers.progress import track
from meg_transformers.recordings.spans import blocks, total_length
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.results import HeldOutScore, Trained
from meg_transformers.training.run import Run

logger = logging.getLogger(__name__)

NOT_PRETRAINED = "The EEG encoder is not pre-trained"
_RIDGE_SAMPLES = 4000
_LATENT_WINDOWS = 128
_LOWEST_PLAIN_GAIN = 0.05
_GOLDEN_RATIO = (5**0.5 - 1) / 2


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
    penalty = model.linear_map.fit(_ridge_pieces(data), total_length(data.spans("train")[:, 1:]))
    if not recipe.trained:
        _fit_latent(model, data)
    validation = _Crops(data, "validation", model.config, run.count("validation_windows") or 64, 0)
    model = run.fit(model, data.extractor, _Crops(data, "train", model.config, run.example_count, run.seed), validation)
    if not run.is_main:
        return Trained(model, data.extractor, [])

    samples = round(recipe.arguments.get("scored_seconds", 20) * data.extractor.sampling_rate)
    sampling = Sampling(num_draws=4, seed=run.seed)
    eeg, meg, good = _stretches(data, "validation", model.config, samples)
    _fit_mean_gain(model, eeg, meg, good, sampling)
    with torch.no_grad():
        crops = [pad_to(values[:, : window(recipe)], window(recipe)).to(model.device) for values in eeg]
        used = len(torch.cat([model(crop[None]).codes for crop in crops]).unique())
    logger.info(f"{used} of {model.config.codebook_size} codes are in use on the validation data.")
    details = {"scored_on": data.held_out, "ridge_penalty": penalty, "codes_in_use": used}
    details |= {"mean_gain": float(model.mean_gain), **note}
    scores = _scores(model, *_stretches(data, data.held_out, model.config, samples), sampling)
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


def _read(data: PreparedData, split: str, recording: int, start: int, stop: int) -> tuple[Tensor, Tensor]:
    arrays = data.read(split, recording, start, stop)
    return torch.from_numpy(arrays["input_values"]), torch.from_numpy(arrays["labels"])


def good_sensors(data: PreparedData, recording: int) -> np.ndarray:
    """Say which MEG sensors hold a measurement in one of a prepared set's recordings."""
    return data.good(recording)[data.extractor.sensors.is_meg]


def _ridge_pieces(data: PreparedData) -> Iterator[tuple[Tensor, Tensor]]:
    pieces = [(*span, *block) for span in data.spans("train") for block in blocks(span[None, 1:], _RIDGE_SAMPLES)]
    for recording, begin, end, start, stop in track(pieces, "Fitting the linear map"):
        first, last = max(begin, start - REACH), min(end, stop + REACH)
        eeg, meg = _read(data, "train", recording, first, last)
        yield F.pad(eeg, (int(first - start + REACH), int(stop + REACH - last))), meg[:, start - first : stop - first]


def _fit_latent(model: EEG2MEGModel, data: PreparedData) -> None:
    size, powers, residuals = model.config.window_length, [], []
    for piece in spread_pieces(data.spans("train"), size, _LATENT_WINDOWS * size, size // 2)[: 4 * _LATENT_WINDOWS]:
        eeg, meg = (pad_to(values, size) for values in _read(data, "train", *piece))
        residuals.append(model.residual(meg, model.start(eeg)))
        powers.append(model.band_powers(meg[None]))
    model.latent.fit(torch.stack(residuals))
    if model.config.band_weighting == "inverse_power":
        power = torch.stack(powers).mean(0)
        # A band that the filters have emptied must not get all the weight.
        model.band_weights.copy_(power.mean() / power.clamp(min=0.01 * float(power.mean())))


@dataclass
class _Crops(IndexedExamples):
    """Random windows with their step and noise. Those of short trials are padded."""

    data: PreparedData
    split: str
    config: EEG2MEGConfig
    count: int
    seed: int

    def __post_init__(self) -> None:
        self.spans = self.data.spans(self.split)
        self.ends = np.cumsum(self.spans[:, 2] - self.spans[:, 1])
        self.good = [good_sensors(self.data, index) for index in range(len(self.data.recordings))]

    def example(self, index: int) -> dict[str, Any]:
        random, size = np.random.default_rng([self.seed, index]), self.config.window_length
        recording, start, stop = self.spans[np.searchsorted(self.ends, random.integers(self.ends[-1]), side="right")]
        length = min(size, stop - start)
        start = random.integers(start, stop - length + 1)
        eeg, meg = _read(self.data, self.split, recording, start, start + length)
        return {
            "input_values": eeg if length == size else pad_to(eeg, size),
            "labels": meg if length == size else pad_to(meg, size),
            "channel_mask": self.good[recording],
            "padding_mask": np.arange(size) < length,
            # Steps of the golden ratio spread every batch evenly over the noise levels.
            "timesteps": int((index + 1) * _GOLDEN_RATIO % 1 * self.config.num_train_timesteps),
            "noise": random.standard_normal((self.config.num_latents, size), np.float32),
        }


def _stretches(
    data: PreparedData, split: str, config: EEG2MEGConfig, samples: int
) -> tuple[list[Tensor], list[Tensor], list[np.ndarray]]:
    """Give the EEG, the MEG and the good sensors of windows from all over a split."""
    pieces = spread_pieces(data.spans(split), config.window_length, max(1, samples))
    eeg, meg = zip(*(_read(data, split, *piece) for piece in pieces), strict=True)
    return list(eeg), list(meg), [good_sensors(data, recording) for recording in pieces[:, 0]]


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
