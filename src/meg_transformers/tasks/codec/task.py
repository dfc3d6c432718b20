"""Train BioCodec: alone, or as the first stage of a MEG-XL."""

import logging
from itertools import islice
from typing import Annotated, ClassVar

import numpy as np
import torch
from pydantic import Field

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.data.sampler import Draw, Sampler
from meg_transformers.data.splits import SplitSettings
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError
from meg_transformers.hub.resources import preset_names
from meg_transformers.metrics.scores import beside_baseline
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.batches import Example
from meg_transformers.models.biocodec.feature_extraction_biocodec import BioCodecFeatureExtractor
from meg_transformers.models.biocodec.modeling_biocodec import MIN_TRAINING_SAMPLES, BioCodecModel
from meg_transformers.reports import token_figures
from meg_transformers.reports.report import Panel, Report
from meg_transformers.settings import Count
from meg_transformers.tasks.codec.scoring import reconstruction_scores
from meg_transformers.training.recipe import Recipe, load_recipe
from meg_transformers.training.run import Run
from meg_transformers.training.task import ScoringSettings, Task, TrainingSettings
from meg_transformers.training.trained import Trained
from meg_transformers.wording import worded

logger = logging.getLogger(__name__)

_VALIDATION_EXAMPLES = 32


class CodecSettings(TrainingSettings):
    """An example is `clips_per_example` clips of single channels, each of `clip_samples`."""

    clip_samples: Annotated[int, Field(ge=MIN_TRAINING_SAMPLES)] = 150
    clips_per_example: Count | None = 16


class CodecScoring(ScoringSettings):
    """Up to `examples` held-out segments of all channels are reconstructed."""

    examples: Count = 64


class Codec(Task):
    """Reconstruct each channel from its codes."""

    name, settings, scoring = "codec", CodecSettings, CodecScoring
    headline: ClassVar = {"reconstruction_r": "Held-out Pearson r of the reconstruction"}

    def split(self, recipe: Recipe, seed: int) -> SplitSettings:
        """Keep stretches as long as a clip."""
        return recipe.split(CodecSettings.of(recipe.arguments).clip_samples, seed)

    def build(self, recipe: Recipe, data: PreparedData) -> MEGPreTrainedModel:
        """Make a codec, which has no size that follows from the data."""
        return recipe.trained_model() if recipe.trained else BioCodecModel(recipe.config)

    def fit(self, run: Run) -> Trained:
        """Train on clips of the stored pieces, whichever model they were prepared for."""
        data, settings = run.data, CodecSettings.of(run.recipe.arguments)
        samples = data.lengths("train", "input_values").sum() * data.summary.channels
        run.plan_steps(max(1, int(samples // (settings.clip_samples * (settings.clips_per_example or 1)))))
        validation = _clips(data, "validation", settings, _VALIDATION_EXAMPLES, run.seed)
        model = run.fit(run.model, _clips(data, "train", settings, run.example_count, run.seed), validation)
        return Trained(model, BioCodecFeatureExtractor.from_dict(data.extractor.to_dict() | {"sensors": None}))

    def score(self, model: BioCodecModel, unseen: EvaluationData, settings: CodecScoring) -> Report:
        """Correlate held-out segments with their reconstructions."""
        extractor, data = unseen.extractor, unseen.prepared
        stretches = unseen.stretches(extractor.segment_samples, settings.examples)
        if (
            data is not None
            and (data.lengths(data.held_out, "input_values") != np.diff(data.rows(data.held_out))[:, 1]).any()
        ):
            stretches = (arrays for _, arrays in data.pieces(data.held_out))  # its rows are no stretches of time
        pieces = [inputs["input_values"] for inputs in islice(stretches, settings.examples)]
        correlations = np.array([reconstruction_scores(model, [piece]).mean(axis=0) for piece in pieces])
        title, measure = "Reconstruction", "Pearson r, mean over channels and segments"
        score = beside_baseline(
            "reconstruction_r", title, measure, "higher", correlations[:, 0], correlations[:, 1], "each token's mean"
        )

        alive = pieces[0][np.ptp(pieces[0], axis=1) > 0]
        shown = np.random.default_rng(settings.seed).permutation(alive)[:4].astype(np.float32)
        with torch.no_grad():
            values = torch.tensor(shown, device=model.device)[None]
            decoded = model(values, return_dict=True).reconstruction[0].cpu().numpy()
        caption = "Channels chosen at random, from the first held-out segment."
        panel = Panel("Reconstruction", caption, lambda: token_figures.traces(shown, decoded, extractor.sampling_rate))
        return Report("BioCodec", [score], unseen.notes, [panel], {"segments": len(pieces)})


TASK = Codec()


def _clips(data: PreparedData, split: str, settings: CodecSettings, count: int, seed: int) -> Sampler:
    length, clips = settings.clip_samples, settings.clips_per_example or 1
    if not len(rows := np.flatnonzero(data.lengths(split, "input_values") >= length)):
        raise InputError(
            f"The {split} split has no piece of {length} samples, the codec's clip. Lower clip_samples, or train "
            "the codec on longer recordings and pass it with --set codec=FOLDER."
        )

    def make(draw: Draw) -> Example:
        values = data.piece(split, rows[draw.item])["input_values"]
        alive = np.flatnonzero(values.view(np.uint16).any(axis=1))  # bad channels are stored as zeros
        channels = draw.random.choice(alive if len(alive) else len(values), clips)
        starts = draw.random.integers(values.shape[1] - length + 1, size=clips)
        return {"input_values": values[channels[:, None], starts[:, None] + np.arange(length)].astype(np.float32)}

    return Sampler(make, len(rows), count, seed, in_passes=True)


def codec_stage(recipe: Recipe) -> tuple[str, Recipe] | None:
    """Return the first stage of a run whose setting `codec` names a preset."""
    given = recipe.arguments
    if (preset := given.get("codec")) not in preset_names():
        return None
    stage = load_recipe(preset, {name: given[name] for name in ("use_cpu", "disable_tqdm") if name in given})
    if stage.model_class is not BioCodecModel:
        raise InputError(f"The preset {preset} is no codec. Use --set codec=biocodec or --set codec=biocodec-tiny.")
    if "max_steps" in recipe.changed:  # a short trial should not begin with a long first stage
        stage = stage.with_defaults(max_steps=min(given["max_steps"], stage.arguments.get("max_steps", np.inf)))
    logger.info(worded(f"Training a codec first ({preset}). To use one that you have, pass --set codec=FOLDER."))
    return "codec", stage
