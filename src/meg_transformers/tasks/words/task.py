"""Train MEG-XL to decode words: from a pre-trained folder or from scratch, whole or as a linear probe."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import EarlyStoppingCallback, set_seed

from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError, listing, warn
from meg_transformers.hub.resources import SUMMARY
from meg_transformers.metrics.words import CANDIDATE_COUNTS, balanced_accuracy, candidate_counts, top_for
from meg_transformers.models.loading import load_model
from meg_transformers.models.megxl.configuration_megxl import BACKBONE_SETTINGS, MEGXLConfig
from meg_transformers.tasks.words.vectors import vectors_of
from meg_transformers.models.megxl.modeling_words import NO_WORD, MEGXLForLinearProbing, MEGXLForWordDecoding
from meg_transformers.models.megxl.text_vectors import embed_words, settings_for
from meg_transformers.outputs import read_json
from meg_transformers.tasks.codec.task import codec_for
from meg_transformers.tasks.masked_tokens.task import with_codec
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.results import HeldOutScore, Trained
from meg_transformers.training.run import Run
from meg_transformers.training.token_data import collate
from meg_transformers.training.trainer import MEGTrainer
from meg_transformers.tasks.words.examples import WordGroups
from meg_transformers.tasks.words.splits import WordSplit

logger = logging.getLogger(__name__)

_MIN_GAIN = 0.001
_WORD_SETTINGS = ("sampling_rate", "segment_seconds", "words_per_input", "word_lead_seconds", "silence_labels")


def window(recipe: Recipe) -> int:
    """The samples in a word's window."""
    return int(recipe.extractor.segment_samples)


def split_settings(recipe: Recipe, seed: int) -> WordSplit:
    """Give the split that the recipe asks for."""
    words = {name: getattr(recipe.extractor, name) for name in _WORD_SETTINGS}
    return WordSplit(window(recipe), recipe.arguments["split"], recipe.arguments["held_out"], seed, words)


def train(run: Run) -> Trained:
    """Train a word decoder, and score its best state on held-out words."""
    recipe, given = run.recipe, run.recipe.arguments
    backbone = None if recipe.trained else _pretrained(recipe)
    prepared = run.prepare()
    words = WordGroups(prepared)
    rows = words.training_rows(given["data_fraction"], run.seed)
    model = _build(run, prepared, words.vocabulary, backbone)
    channels = run.count("channels_per_window") if model.config.word_head == "pooled" else None
    rates = _learning_rates(recipe, model, scratch=not recipe.trained and backbone is None)

    run.plan_steps(len(rows))
    run.arguments.prediction_loss_only = False
    model = run.fit(
        model,
        prepared.extractor,
        words.examples(run, model, "train", rows, channels),
        words.examples(run, model, "validation"),
        trainer_class=_WordTrainer,
        data_collator=collate,
        rates=rates,
    )
    trainer: Any = run.trainer
    held_out = trainer.predict(words.examples(run, model, prepared.held_out))
    scores = [
        HeldOutScore(
            f"Balanced top-{top_for(count)} accuracy over {count} words", value, "chance", top_for(count) / count
        )
        for count, value in _accuracies(held_out.predictions, held_out.label_ids).items()
        if np.isfinite(value)
    ]
    details: dict[str, Any] = {
        "training_words": sum(int(words.groups["train"][row]["own"].sum()) for row in rows),
        "from_scratch": not recipe.trained and backbone is None,
    }
    if prepared.manifest["split"]["by"] == "sentence":
        # Lets `evaluate` hold these sentences out for other subjects too.
        details["heard"] = sorted({*words.heard(), *read_json(recipe.folder / SUMMARY).get("heard", [])})
    return Trained(model, prepared.extractor, scores, details)


def _pretrained(recipe: Recipe) -> Any:
    """Load the transformer that the setting `pretrained` names, if any."""
    if not (name := recipe.arguments["pretrained"]):
        logger.info("Training from scratch. To start from a pre-trained model, pass --set pretrained=FOLDER.")
        return None
    model, extractor = load_model(name)
    if not isinstance(model.config, MEGXLConfig):
        raise InputError(f"pretrained must name a MEG-XL, but {name} is a {type(model).__name__}. See also `codec`.")
    asked = sorted(recipe.changed & set(BACKBONE_SETTINGS))
    if fixed := [key for key in asked if getattr(recipe.config, key) != getattr(model.config, key)]:
        raise InputError(f"{listing(fixed)} comes from the pre-trained model. Leave it out, or train from scratch.")
    if "codec" in recipe.changed:
        warn("A pre-trained model brings its own codec, so the setting codec is not used.")
    names = ("sampling_rate", "l_freq", "h_freq", "segment_seconds")
    if other := [
        f"{key}={getattr(extractor, key)}" for key in names if getattr(extractor, key) != getattr(recipe.extractor, key)
    ]:
        warn(f"{name} was pre-trained with other preprocessing. To match it, pass --set {' --set '.join(other)}.")
    return model.base_model


def _build(run: Run, prepared: PreparedData, vocabulary: list[str], backbone: Any) -> MEGXLForWordDecoding:
    recipe = run.recipe
    if recipe.trained:
        model = load_model(recipe.folder)[0]
        vocabulary = list(dict.fromkeys([*vocabulary, *model.config.vocabulary]))
        model.set_vocabulary(vocabulary, vectors_of(model, vocabulary))
        return model

    config = recipe.config_for(prepared.extractor)
    if "text_model" in recipe.changed:
        config.update(
            {key: value for key, value in settings_for(config.text_model).items() if key not in recipe.changed}
        )
    vectors = embed_words(vocabulary, config, run.arguments.device)
    if Path(config.text_model).exists():  # a saved model holds no local path
        config.text_model = Path(config.text_model).resolve().name
    codec = codec_for(run, prepared) if backbone is None else backbone.codec
    if backbone is not None:
        config.update({name: getattr(backbone.config, name) for name in BACKBONE_SETTINGS})
    set_seed(run.seed)
    kind = MEGXLForLinearProbing if config.word_head == "linear" else MEGXLForWordDecoding
    model = kind(with_codec(config, codec.config))
    model.megxl.set_codec(codec)
    if backbone is not None:
        model.megxl.load_state_dict(backbone.state_dict())
    model.set_vocabulary(vocabulary, vectors)
    return model.train()


def _learning_rates(recipe: Recipe, model: Any, scratch: bool) -> dict[str, float]:
    """The rates of the head and the transformer. From scratch both are one rate, unless the user set their own."""
    names = {"head": "learning_rate", "megxl": "backbone_learning_rate"}
    if scratch and not isinstance(model, MEGXLForLinearProbing):
        shared = "learning_rate" if "learning_rate" in recipe.changed else "scratch_learning_rate"
        names = {part: name if name in recipe.changed else shared for part, name in names.items()}
    for name in names.values():
        if recipe.arguments[name] is None or recipe.arguments[name] < 0:
            raise InputError(f"{name} must be 0 or more, got {recipe.arguments[name]}.")
    return {part: recipe.arguments[name] for part, name in names.items()}


def _accuracies(scores: np.ndarray, labels: np.ndarray) -> dict[int, float]:
    scores, labels = scores[labels != NO_WORD], labels[labels != NO_WORD]
    counts = candidate_counts(scores.shape[-1])
    return {count: balanced_accuracy(scores, labels, count, top_for(count)) for count in counts}


class _WordTrainer(MEGTrainer):
    """Gives the head and the transformer their own rates, and watches the accuracy over the most candidates."""

    def __init__(self, *args: Any, rates: dict[str, float], **kwargs: Any) -> None:
        super().__init__(
            *args,
            compute_metrics=lambda found: {"accuracy": np.nan_to_num([*_accuracies(*found).values()][-1]).item()},
            preprocess_logits_for_metrics=lambda outputs, _: outputs[-1][..., : max(CANDIDATE_COUNTS)],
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
