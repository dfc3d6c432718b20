"""Train BioCodec: alone, or as the first stage of a MEG-XL."""

import logging

import numpy as np
import torch
from transformers import set_seed

from meg_transformers.data.store import PreparedData
from meg_transformers.data.sampler import ShuffledPasses
from meg_transformers.errors import InputError
from meg_transformers.hub.folders import CONFIG, MODEL
from meg_transformers.hub.resources import preset_names
from meg_transformers.models.biocodec.feature_extraction_biocodec import BioCodecFeatureExtractor
from meg_transformers.models.biocodec.modeling_biocodec import MIN_TRAINING_SAMPLES, BioCodecModel
from meg_transformers.tasks.codec.scoring import reconstruction_scores
from meg_transformers.models.loading import load_model
from meg_transformers.outputs import Output
from meg_transformers.training.arguments import training_arguments
from meg_transformers.training.recipe import Recipe, load_recipe
from meg_transformers.training.results import HeldOutScore, Trained
from meg_transformers.training.run import Run
from meg_transformers.training.run_folder import CODEC
from meg_transformers.training.token_data import Example

logger = logging.getLogger(__name__)

_VALIDATION_EXAMPLES = 32
_SCORED_PIECES = 8


def window(recipe: Recipe) -> int:
    """The samples in a training clip."""
    if (samples := recipe.arguments["clip_samples"] or 0) < MIN_TRAINING_SAMPLES:
        raise InputError(f"clip_samples must be at least {MIN_TRAINING_SAMPLES}, got {samples}.")
    return int(samples)


def train(run: Run) -> Trained:
    """Train a codec, and score its reconstruction of held-out data."""
    prepared = run.prepare()
    model = _fit(run, prepared)
    # The data may have been prepared for a MEG-XL, whose extractor has further settings.
    extractor = BioCodecFeatureExtractor.from_dict(prepared.extractor.to_dict() | {"sensors": None})
    return Trained(model, extractor, [_score(model, prepared)])


def codec_for(run: Run, prepared: PreparedData) -> BioCodecModel:
    """Give the codec that the setting `codec` names: a codec's or a MEG-XL's folder, or a preset to train first."""
    name = run.recipe.arguments["codec"]
    if name in preset_names():
        return _first_stage(run, prepared, name)
    model = load_model(name)[0] if name else None
    codec = getattr(getattr(model, "base_model", None), "codec", model)
    if not isinstance(codec, BioCodecModel):
        raise InputError(f"codec must name a BioCodec, a MEG-XL, or a preset such as biocodec-tiny; got {name!r}.")
    return codec


def _first_stage(run: Run, prepared: PreparedData, preset: str) -> BioCodecModel:
    folder = run.folder / CODEC
    finished = folder / "model"
    if not (run.resume and (finished / CONFIG).exists()):
        given = run.recipe.arguments
        recipe = load_recipe(preset, {name: given[name] for name in ("use_cpu", "disable_tqdm") if name in given})
        if recipe.model_class is not BioCodecModel:
            raise InputError(f"The preset {preset} is no codec. Use --set codec=biocodec or codec=biocodec-tiny.")
        if "max_steps" in run.recipe.changed:  # a short trial should not begin with a long first stage
            recipe.arguments["max_steps"] = min(given["max_steps"], recipe.arguments.get("max_steps", np.inf))
        logger.info(f"Training a codec first ({preset}). To use one that you have, pass --set codec=FOLDER.")
        stage = Run(recipe, [], {}, folder, training_arguments(recipe, folder, run.seed), resume=run.resume)
        stage.prepared = prepared
        model = _fit(stage, prepared)
        if stage.is_main:
            logger.info(f"Codec: {_score(model, prepared)}")
            with Output(finished, MODEL, overwrite=True).writing() as scratch:
                model.save_pretrained(scratch)
        stage.arguments.distributed_state.wait_for_everyone()
        # Accelerate keeps one state for the process, which the first stage has set to its own precision.
        run.arguments = training_arguments(run.recipe, run.folder, run.seed)
    codec = BioCodecModel.from_pretrained(finished)
    set_seed(run.seed)
    return codec


def _fit(run: Run, prepared: PreparedData) -> BioCodecModel:
    recipe = run.recipe
    model = BioCodecModel.from_pretrained(recipe.folder) if recipe.trained else BioCodecModel(recipe.config)
    length, clips = window(recipe), run.count("clips_per_example") or 1

    def examples(split: str, count: int) -> ShuffledPasses:
        rows = np.flatnonzero(_piece_lengths(prepared, split) >= length)
        if not len(rows):
            raise InputError(
                f"The {split} split has no piece of {length} samples, the codec's clip. Lower clip_samples, or train "
                "the codec on longer recordings and pass it with --set codec=FOLDER."
            )

        def make(item: int, random: np.random.Generator) -> Example:
            values = prepared.piece(split, rows[item])["input_values"]
            alive = np.flatnonzero(values.view(np.uint16).any(axis=1))  # bad channels are stored as zeros
            channels = random.choice(alive if len(alive) else len(values), clips)
            starts = random.integers(values.shape[1] - length + 1, size=clips)
            return {
                "input_values": torch.tensor(values[channels[:, None], starts[:, None] + np.arange(length)]).float()
            }

        return ShuffledPasses(make, len(rows), count, run.seed)

    samples = _piece_lengths(prepared, "train").sum() * prepared.manifest["summary"]["channels"]
    run.plan_steps(max(1, int(samples // (length * clips))))
    validation = examples("validation", _VALIDATION_EXAMPLES)
    return run.fit(model, prepared.extractor, examples("train", run.example_count), validation)


def _piece_lengths(prepared: PreparedData, split: str) -> np.ndarray:
    rows, extractor = prepared.rows(split), prepared.extractor
    if getattr(extractor, "word_head", None) is None:
        return rows[:, 2] - rows[:, 1]
    return np.full(len(rows), extractor.words_per_input * extractor.segment_samples)


def _score(model: BioCodecModel, prepared: PreparedData) -> HeldOutScore:
    split = prepared.held_out
    count = len(prepared.dataset[split])
    rows = np.linspace(0, count - 1, min(count, _SCORED_PIECES)).astype(int)
    pieces = (prepared.piece(split, row)["input_values"] for row in rows)
    codec, means = reconstruction_scores(model, pieces).mean(axis=0).tolist()
    return HeldOutScore("Held-out Pearson r of the reconstruction", codec, "each token's mean", means)
