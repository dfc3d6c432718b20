"""Train the EEG-to-MEG generator."""

import logging
from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
import torch
from pydantic import Field

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.data.pieces import spread_pieces
from meg_transformers.data.splits import SplitSettings
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError, warn
from meg_transformers.models.eeg2meg import EEG2MEGConfig, EEG2MEGFeatureExtractor, EEG2MEGModel
from meg_transformers.models.eeg2meg.configuration_eeg2meg import ENCODER_SIZES
from meg_transformers.models.eeg2meg.fitting import fit_latent, fit_linear_map, fit_mean_gain
from meg_transformers.models.eeg2meg.modeling_eeg2meg import Sampling, pad_to
from meg_transformers.models.labram import LaBraMModel
from meg_transformers.models.labram.electrodes import ELECTRODES, electrode_ids
from meg_transformers.models.labram.feature_extraction_labram import SAMPLING_RATE, UNIT
from meg_transformers.recordings.spans import total_length
from meg_transformers.reports.report import Report
from meg_transformers.settings import Count
from meg_transformers.tasks.eeg_to_meg.examples import crops, read_eeg_and_meg, ridge_pieces, spread_windows
from meg_transformers.tasks.eeg_to_meg.scoring import NOT_PRETRAINED, SynthesisScoring, score_synthesis
from meg_transformers.tasks.eeg_to_meg.splits import PairedSplit
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.run import Run
from meg_transformers.training.task import Names, Task, TrainingSettings
from meg_transformers.training.trained import Trained

logger = logging.getLogger(__name__)

_DRAWS = 4
_LATENT_WINDOWS = 128


class SynthesisSettings(TrainingSettings):
    """`encoder` names a LaBraM's folder. `scored_seconds` of held-out data fit the mean's gain, and are scored."""

    encoder: Annotated[str | Path | None, Names.PART] = None
    validation_windows: Count | None = 64
    scored_seconds: Annotated[float, Field(gt=0, le=3600)] = 20.0


class Synthesis(Task):
    """Synthesise the MEG that goes with EEG."""

    name, settings, scoring = "eeg_to_meg", SynthesisSettings, SynthesisScoring
    reading: ClassVar = {"events": "none"}
    headline: ClassVar = {
        "pearson": f"Held-out Pearson r of the mean of {_DRAWS} draws",
        "pearson_draw": "Held-out Pearson r of one draw",
    }

    def configure(self, recipe: Recipe) -> Recipe:
        """Refuse an encoder that does not suit the recipe."""
        _load_encoder(recipe)
        return recipe

    def split(self, recipe: Recipe, seed: int) -> SplitSettings:
        """Keep short trials too."""
        return recipe.split(recipe.config.window_length, seed, PairedSplit)

    def build(self, recipe: Recipe, data: PreparedData) -> EEG2MEGModel:
        """Make a generator whose linear map and latent are fitted to the data."""
        model = recipe.trained_model() if recipe.trained else _build(recipe, data.extractor, _load_encoder(recipe))
        fit_linear_map(model.linear_map, ridge_pieces(data), total_length(data.spans("train")[:, 1:]))
        if not recipe.trained:
            size = model.config.window_length
            pieces = spread_pieces(data.spans("train"), size, _LATENT_WINDOWS * size, size // 2)[: 4 * _LATENT_WINDOWS]
            pairs = (read_eeg_and_meg(data, "train", *piece) for piece in pieces)
            fit_latent(model, ((pad_to(eeg, size), pad_to(meg, size)) for eeg, meg in pairs))
        return model

    def fit(self, run: Run) -> Trained:
        """Train the network, and then fit one gain."""
        data, settings = run.data, SynthesisSettings.of(run.recipe.arguments)
        model = run.model
        details: dict[str, object] = {"ridge_penalty": model.linear_map.penalty}
        if not model.config.pretrained_encoder:
            fate = (
                "keeps its random weights" if model.config.freeze_encoder else "is trained with the rest of the model"
            )
            details["note"] = note = f"{NOT_PRETRAINED}: it {fate}."
            if not run.recipe.trained and run.is_main:
                warn(f"{note} To use LaBraM, see `meg-transformers convert labram` and --set encoder=FOLDER.")
        validation = crops(data, "validation", model.config, settings.validation_windows or 64, 0)
        model = run.fit(model, crops(data, "train", model.config, run.example_count, run.seed), validation)
        if run.is_main:
            samples, size = round(settings.scored_seconds * data.extractor.sampling_rate), model.config.window_length
            eeg, meg, good = spread_windows(data, "validation", model.config, samples)
            fit_mean_gain(model, eeg, meg, good, Sampling(num_draws=_DRAWS, seed=run.seed))
            with torch.no_grad():
                firsts = (pad_to(values[:, :size], size).to(model.device)[None] for values in eeg)
                codes = [model(first, return_dict=True).codes for first in firsts]
            details |= {"codes_in_use": (used := len(torch.cat(codes).unique())), "mean_gain": float(model.mean_gain)}
            logger.info(f"{used} of {model.config.codebook_size} codes are in use on the validation data.")
        return Trained(model, data.extractor, details=details)

    def after_training(self, recipe: Recipe) -> dict[str, object]:
        """Score the mean of a few draws."""
        return {"num_draws": _DRAWS, "scored_seconds": max(1, SynthesisSettings.of(recipe.arguments).scored_seconds)}

    def score(self, model: EEG2MEGModel, unseen: EvaluationData, settings: SynthesisScoring) -> Report:
        """Synthesise held-out MEG from its EEG, and compare."""
        return score_synthesis(model, unseen, settings)


TASK = Synthesis()


def _load_encoder(recipe: Recipe) -> LaBraMModel | None:
    if recipe.arguments.get("encoder") is None:
        return None
    if recipe.trained:
        raise InputError("A trained generator already holds its encoder. To change it, train from a preset.")
    if recipe.extractor.sampling_rate != SAMPLING_RATE:
        raise InputError(f"LaBraM was pre-trained at {SAMPLING_RATE:g} Hz, so sampling_rate must be that too.")
    return recipe.backbone("encoder", LaBraMModel)[0]


def _build(recipe: Recipe, extractor: EEG2MEGFeatureExtractor, encoder: LaBraMModel | None) -> EEG2MEGModel:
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
