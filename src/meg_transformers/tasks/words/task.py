"""Train MEG-XL to decode words: from a pre-trained folder or from scratch, whole or as a linear probe."""

import logging
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from transformers import EarlyStoppingCallback

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.metrics.words import (
    CANDIDATE_COUNTS,
    balanced_log_rank,
    balanced_top_accuracy,
    candidate_counts,
    top_for,
)
from meg_transformers.models.biocodec import BioCodecModel
from meg_transformers.models.megxl import MEGXLModel
from meg_transformers.models.megxl.configuration_megxl import BACKBONE_SETTINGS
from meg_transformers.models.megxl.fitting import fit_word_decoders, scores_of
from meg_transformers.models.megxl.groups import Group, own_words, word_ids
from meg_transformers.models.megxl.modeling_words import NO_WORD, MEGXLForLinearProbing, MEGXLForWordDecoding
from meg_transformers.models.megxl.text_vectors import embed_words, settings_for
from meg_transformers.randomness import keeping_random_state
from meg_transformers.reports.report import Report
from meg_transformers.settings import NotNegative, Positive, Share
from meg_transformers.storage.records import HeldOutScore
from meg_transformers.tasks.codec.task import codec_stage
from meg_transformers.tasks.masked_tokens.code_cache import Cached
from meg_transformers.tasks.masked_tokens.task import CodeSettings, has_electrodes, with_codec
from meg_transformers.tasks.words.examples import WordGroups
from meg_transformers.tasks.words.scoring import WordScoring, score_words
from meg_transformers.tasks.words.splits import WordSplit
from meg_transformers.tasks.words.vectors import WordScorer, vectors_of
from meg_transformers.training.arguments import training_device
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.run import Run
from meg_transformers.training.task import Names, Task
from meg_transformers.training.trained import Trained
from meg_transformers.training.trainer import MEGTrainer
from meg_transformers.wording import worded

logger = logging.getLogger(__name__)

_MIN_GAIN = 0.001
_LINEAR_SHARES = (0.0, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9)
_WORD_SETTINGS = (
    "runs_by_text",
    "sampling_rate",
    "segment_seconds",
    "words_per_input",
    "word_lead_seconds",
    "silence_labels",
)


class WordSettings(CodeSettings):
    """A word decoder starts from `pretrained`, or from scratch, and learns from a `data_fraction` of its words."""

    split: Literal["sentence", "group", "time", "recording", "subject"] = "sentence"  # type: ignore[assignment]
    pretrained: Annotated[str | Path | None, Names.PARENT] = None
    metric_for_best_model: Literal["loss", "eval_loss", "accuracy", "eval_accuracy"] | None = None  # type: ignore[assignment]
    data_fraction: Share = 1.0
    learning_rate: Positive = 1e-3
    backbone_learning_rate: NotNegative = 1e-5
    scratch_learning_rate: NotNegative = 1e-4


class WordDecoding(Task):
    """Rank a vocabulary at each word's onset."""

    name, settings, scoring = "words", WordSettings, WordScoring

    def configure(self, recipe: Recipe) -> Recipe:
        """Refuse settings that a pre-trained model decides. Validation needs the predictions, for their accuracy."""
        if not recipe.trained:
            _check_pretrained(recipe)
        return recipe.with_defaults(prediction_loss_only=False)

    def split(self, recipe: Recipe, seed: int) -> WordSplit:
        """Hold out words."""
        words = {name: getattr(recipe.extractor, name) for name in _WORD_SETTINGS}
        return WordSplit(**vars(recipe.split(recipe.extractor.segment_samples, seed)), words=words)

    def first_stage(self, recipe: Recipe) -> tuple[str, Recipe] | None:
        """From scratch, train a codec, unless the recipe has one."""
        if not _from_scratch(recipe):
            return None
        logger.info(worded("Training from scratch. To start from a pre-trained model, pass --set pretrained=FOLDER."))
        return codec_stage(recipe)

    def build(self, recipe: Recipe, data: PreparedData) -> MEGXLForWordDecoding:
        """Make a decoder for the data's words."""
        return _build(recipe, data, WordGroups(data).vocabulary)

    def fit(self, run: Run) -> Trained:
        """Train a decoder, whole or as a linear probe."""
        recipe, data, settings = run.recipe, run.data, WordSettings.of(run.recipe.arguments)
        model, words, scratch = run.model, WordGroups(data), _from_scratch(recipe)
        rows = words.training_rows(settings.data_fraction, run.seed)
        channels = settings.channels_per_window if model.config.word_head == "pooled" else None
        run.plan_steps(len(rows))
        examples = words.examples(run, model, "train", rows, channels), words.examples(run, model, "validation")
        model = run.fit(
            model,
            *examples,
            _WordTrainer,
            [] if recipe.trained else [model.head],
            rates=_learning_rates(recipe, model, scratch),
        )
        training = [words.groups["train"][row] for row in sorted(rows)]
        codes = words.codes(run, model, "validation")  # all processes must ask, since they may wait for one another
        if run.is_main:
            _add_linear(model, words, training, codes)
        details: dict[str, object] = {"training_words": len(own_words(training)), "from_scratch": scratch}
        if data.manifest.split.by == "sentence":
            # Lets `evaluate` hold these sentences out for other subjects too.
            earlier = recipe.record.details.get("training_sentences", [])
            details["training_sentences"] = sorted({*words.used_sentences(), *earlier})
        return Trained(model, data.extractor, details=details)

    def after_training(self, recipe: Recipe) -> dict[str, object]:
        """Leave out the control that doubles the time."""
        return {"noise_control": False}

    def score(self, model: MEGXLForWordDecoding, unseen: EvaluationData, settings: WordScoring) -> Report:
        """Rank the most frequent words for each held-out word."""
        return score_words(model, unseen, settings)

    def summarise(self, report: Report) -> list[HeldOutScore]:
        """Return the accuracies of the model, its parts and the linear decoder, without the controls."""
        return [
            HeldOutScore(score.measure.capitalize(), score.value, score.floor_name, score.floor)
            for score in report.scores
            if score.verdict and score.value is not None and score.floor is not None
        ]


TASK = WordDecoding()


def _from_scratch(recipe: Recipe) -> bool:
    return not (recipe.trained or recipe.arguments.get("pretrained"))


def _add_linear(model: MEGXLForWordDecoding, words: WordGroups, training: list[Group], codes: Cached) -> None:
    """Fit the baseline and any linear path on the network's training words. The validation `codes` set the mix."""
    validation, candidates = words.groups["validation"], list(model.config.vocabulary[: max(CANDIDATE_COUNTS)])
    baseline, *paths = fit_word_decoders(
        training, validation, candidates, words.prepared.extractor, model.config.linear_path
    )
    if not paths:
        model.set_linear(baseline)
        return
    (path,), scorer = paths, WordScorer(model, candidates)
    network = np.concatenate([scorer(codes[row])["model"][group.own] for row, group in enumerate(validation)])
    path.rescale(float(network.std()))
    linear, labels = scores_of(path, validation, candidates), word_ids(validation, candidates)
    ranks = [balanced_log_rank((1 - x) * network + x * linear, labels, CANDIDATE_COUNTS[0]) for x in _LINEAR_SHARES]
    model.set_linear(baseline, path, _LINEAR_SHARES[int(np.argmin(ranks))])


def _check_pretrained(recipe: Recipe) -> None:
    if not recipe.arguments.get("pretrained"):
        return
    model = recipe.backbone("pretrained", MEGXLModel)[0]
    asked = sorted(recipe.changed & set(BACKBONE_SETTINGS))
    if fixed := [key for key in asked if getattr(recipe.config, key) != getattr(model.config, key)]:
        raise InputError(f"{listing(fixed)} comes from the pre-trained model. Leave it out, or train from scratch.")
    if "codec" in recipe.changed:
        warn("A pre-trained model brings its own codec, so the setting codec is not used.")


def _build(recipe: Recipe, prepared: PreparedData, vocabulary: list[str]) -> MEGXLForWordDecoding:
    if recipe.trained:
        model = recipe.trained_model()
        vocabulary = list(dict.fromkeys([*vocabulary, *model.config.vocabulary]))
        model.set_vocabulary(vocabulary, vectors_of(model, vocabulary))
        return model

    config = recipe.config_for(prepared.extractor)
    if "text_model" in recipe.changed:
        config.update(
            {key: value for key, value in settings_for(config.text_model).items() if key not in recipe.changed}
        )
    with keeping_random_state():
        vectors = embed_words(vocabulary, config, training_device(recipe))
    if Path(config.text_model).exists():  # a saved model holds no local path
        config.text_model = Path(config.text_model).resolve().name
    backbone = recipe.backbone("pretrained", MEGXLModel)[0] if recipe.arguments.get("pretrained") else None
    codec = recipe.backbone("codec" if backbone is None else "pretrained", BioCodecModel)[0]
    if has_electrodes(prepared) and backbone is None:
        config.num_sensor_types = 3
    elif backbone is not None:
        if has_electrodes(prepared) and config.word_head != "linear":  # a probe's backbone stays frozen
            backbone.add_electrodes()
        config.update({name: getattr(backbone.config, name) for name in (*BACKBONE_SETTINGS, "num_sensor_types")})
    kind = MEGXLForLinearProbing if config.word_head == "linear" else MEGXLForWordDecoding
    model = kind(with_codec(config, codec))
    model.megxl.set_codec(codec)
    if backbone is not None:
        model.megxl.load_state_dict(backbone.state_dict())
    model.set_vocabulary(vocabulary, vectors)
    model.head.fit_targets(model.word_vectors)
    return model.train()


def _learning_rates(recipe: Recipe, model: MEGXLForWordDecoding, scratch: bool) -> dict[str, float]:
    """Return the rates of the head and the transformer.

    From scratch both are one rate, unless the user set their own.
    """
    names = {"head": "learning_rate", "megxl": "backbone_learning_rate"}
    if scratch and not isinstance(model, MEGXLForLinearProbing):
        shared = "learning_rate" if "learning_rate" in recipe.changed else "scratch_learning_rate"
        names = {part: name if name in recipe.changed else shared for part, name in names.items()}
    return {part: getattr(WordSettings.of(recipe.arguments), name) for part, name in names.items()}


def _accuracies(scores: np.ndarray, labels: np.ndarray) -> dict[int, float]:
    scores, labels = scores[labels != NO_WORD], labels[labels != NO_WORD]
    counts = candidate_counts(scores.shape[-1])
    return {count: balanced_top_accuracy(scores, labels, count, top_for(count)) for count in counts}


class _WordTrainer(MEGTrainer):
    """Gives the head and the transformer their own rates, and watches the accuracy over the most candidates."""

    def __init__(self, *args: Any, rates: dict[str, float], **kwargs: Any) -> None:
        super().__init__(
            *args,
            compute_metrics=lambda found: {"accuracy": np.nan_to_num([*_accuracies(*found).values()][-1]).item()},
            preprocess_logits_for_metrics=lambda outputs, _: outputs[1][..., : max(CANDIDATE_COUNTS)],
            **kwargs,
        )
        self.rates = rates
        for callback in self.callback_handler.callbacks:
            if isinstance(callback, EarlyStoppingCallback):
                callback.early_stopping_threshold = _MIN_GAIN

    def create_optimizer(self, model: Any = None) -> torch.optim.Optimizer:
        if self.optimizer is None:  # type: ignore[has-type]
            kind, options = self.get_optimizer_cls_and_kwargs(self.args)
            groups = [
                {"params": parameters, "lr": rate, "weight_decay": self.args.weight_decay}
                for part, rate in self.rates.items()
                if (parameters := [p for p in getattr(self.model, part).parameters() if p.requires_grad])
            ]
            self.optimizer = kind(groups, **options)
        return self.optimizer
