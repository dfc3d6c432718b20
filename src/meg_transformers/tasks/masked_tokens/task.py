"""Pre-train MEG-XL to predict the codes of masked blocks."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
import torch

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.data.pieces import whole_pieces
from meg_transformers.data.sampler import Draw, Sampler
from meg_transformers.data.splits import SplitSettings
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError
from meg_transformers.metrics.scores import beside_baseline
from meg_transformers.models.batches import Example
from meg_transformers.models.biocodec import BioCodecModel
from meg_transformers.models.megxl import MEGXLConfig, MEGXLForPreTraining
from meg_transformers.models.megxl.geometry import ELECTRODE
from meg_transformers.models.megxl.masking import block_mask
from meg_transformers.reports import token_figures
from meg_transformers.reports.report import Panel, Report
from meg_transformers.settings import Count
from meg_transformers.tasks.codec.task import codec_stage
from meg_transformers.tasks.masked_tokens.code_cache import encoded, some_channels
from meg_transformers.tasks.masked_tokens.scoring import count_codes, score_masked
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.run import Run
from meg_transformers.training.task import Names, ScoringSettings, Task, TrainingSettings
from meg_transformers.training.trained import Trained

_COUNTED_EXAMPLES = 256


class CodeSettings(TrainingSettings):
    """A model of codes names its `codec`, a folder or a preset, and may `cache` the codes in a folder of its own."""

    codec: Annotated[str | Path | None, Names.PART] = "biocodec"
    cache: Annotated[str | Path | None, Names.SCRATCH] = None
    channels_per_window: Count | None = None


class MaskedSettings(CodeSettings):
    """Up to `validation_windows` contexts validate and score, or with `None` all."""

    validation_windows: Count | None = 32


class MaskedScoring(ScoringSettings):
    """Up to `examples` held-out contexts are masked and predicted."""

    examples: Count = 32


class MaskedTokens(Task):
    """Fill in the codes of masked blocks."""

    name, settings, scoring = "pretraining", MaskedSettings, MaskedScoring
    headline: ClassVar = {"masked_loss": "Masked-token loss in nats a code", "masked_accuracy": "Masked-token accuracy"}

    def configure(self, recipe: Recipe) -> Recipe:
        """Refuse a word head, and a context that is too short to mask."""
        if recipe.extractor.word_head is not None:
            raise InputError("word_head belongs to word decoding. Use the preset megxl-words or megxl-words-tiny.")
        _mask(recipe.config, recipe.extractor.context_samples, 0)
        widens = recipe.trained and "channel_type" not in recipe.changed
        return replace(recipe, extractor=recipe.extractor.also_for_eeg()) if widens else recipe

    def split(self, recipe: Recipe, seed: int) -> SplitSettings:
        """Keep stretches as long as a context."""
        return recipe.split(recipe.extractor.context_samples, seed)

    def first_stage(self, recipe: Recipe) -> tuple[str, Recipe] | None:
        """Train a codec, unless the recipe has one."""
        return None if recipe.trained else codec_stage(recipe)

    def build(self, recipe: Recipe, data: PreparedData) -> MEGXLForPreTraining:
        """Make a transformer around the recipe's codec, with room for electrodes if the data has any."""
        if recipe.trained:
            model = recipe.trained_model()
        else:
            codec = recipe.backbone("codec", BioCodecModel)[0]
            model = MEGXLForPreTraining(with_codec(recipe.config, codec))
            model.megxl.set_codec(codec)
        if has_electrodes(data):
            model.megxl.add_electrodes()
        return model

    def fit(self, run: Run) -> Trained:
        """Pre-train the transformer, and count the codes for the baseline."""
        data, model, settings = run.data, run.model, MaskedSettings.of(run.recipe.arguments)
        length = data.extractor.context_samples

        def examples(split: str, count: int | None, channels: int | None) -> Sampler:
            pieces = whole_pieces(data.spans(split), length)
            codes = encoded(
                run, model.megxl.codec, split, lambda item: data.read_with_sensors(split, *pieces[item]), len(pieces)
            )

            def make(draw: Draw) -> Example:
                example = some_channels(codes[draw.item], channels, draw.random)
                return example | {"token_mask": _mask(model.config, length, int(draw.random.integers(2**62)))}

            # A held-out split is passed through at most once.
            count = count if split == "train" else min(count or len(pieces), len(pieces))
            return Sampler(make, len(pieces), count or 0, run.seed, in_passes=True)

        run.plan_steps(len(whole_pieces(data.spans("train"), length)))
        training = examples("train", run.example_count, settings.channels_per_window)
        model = run.fit(
            model, training, examples("validation", settings.validation_windows, settings.channels_per_window)
        )
        seen = examples("train", min(training.size, len(training), _COUNTED_EXAMPLES) * run.is_main, None)
        size = model.config.codec_config.codebook_size
        counts = np.sum([count_codes(example["codes"][example["channel_mask"]], size) for example in seen], axis=0)
        return Trained(model, data.extractor, details={"code_counts": counts.tolist()})

    def after_training(self, recipe: Recipe) -> dict[str, object]:
        """Score as many contexts as validated."""
        return {"examples": MaskedSettings.of(recipe.arguments).validation_windows or 10**9}

    def score(self, model: MEGXLForPreTraining, unseen: EvaluationData, settings: MaskedScoring) -> Report:
        """Mask and predict held-out contexts."""
        length, generator = unseen.extractor.context_samples, torch.Generator().manual_seed(settings.seed)
        contexts = unseen.stretches(length, settings.examples)
        masked = (inputs | {"token_mask": _mask(model.config, length, generator)} for inputs in contexts)
        masked_scores = score_masked(model, masked, unseen.record.details.get("code_counts"))
        losses = masked_scores.loss.mean(axis=1), masked_scores.frequency_loss.mean(axis=1)
        hits = masked_scores.accuracy.mean(axis=1), masked_scores.frequency_accuracy.mean(axis=1)
        scores = [
            beside_baseline("masked_loss", "Masked-token loss", "Nats a code", "lower", *losses, "code frequencies"),
            beside_baseline(
                "masked_accuracy", "Masked-token accuracy", "Share of codes", "higher", *hits, "commonest code"
            ),
        ]
        levels, commonest = masked_scores.accuracy.mean(axis=0), masked_scores.frequency_accuracy.mean(axis=0)
        chance = 1 / model.config.codec_config.codebook_size
        caption = "Accuracy on masked tokens for each level of the quantiser. Later levels code finer detail."
        panel = Panel("Masked tokens", caption, lambda: token_figures.levels(levels, commonest, chance))
        details = {"contexts": len(masked_scores.loss), "level_accuracy": levels, "uniform_chance": chance}
        return Report("MEG-XL: masked tokens", scores, unseen.notes, [panel], details)


TASK = MaskedTokens()


def _mask(config: MEGXLConfig, samples: int, random: int | torch.Generator) -> torch.Tensor:
    generator = torch.Generator().manual_seed(random) if isinstance(random, int) else random
    return block_mask(config, -(-samples // config.hop_length), generator)


def with_codec(config: MEGXLConfig, codec: BioCodecModel) -> MEGXLConfig:
    """Return a copy of a MEG-XL's config for this codec, without the path that the codec came from."""
    kept = {name: value for name, value in codec.config.to_dict().items() if name not in ("_name_or_path", "auto_map")}
    return config.from_dict(config.to_dict() | {"codec_config": kept})


def has_electrodes(data: PreparedData) -> bool:
    """Say whether any of a MEG-XL's training data is EEG."""
    firsts = np.unique(data.rows("train")[:, 0], return_index=True)[1]
    return any((data.piece("train", row)["sensor_types"] == ELECTRODE).any() for row in firsts.tolist())
