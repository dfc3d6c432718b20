"""Train a classifier: the network first, then the linear part, and then their mix."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import torch

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.data.sampler import Draw, Sampler
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError, check_known, warn
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.batches import as_batch
from meg_transformers.models.classifier import ClassifierConfig, ClassifierFeatureExtractor, ClassifierModel
from meg_transformers.models.classifier.backbones import backbone_of, backbone_states, pick_layer
from meg_transformers.models.classifier.fitting import Targets, ensemble_weight, fit_head, fit_linear_part
from meg_transformers.models.classifier.items import Items, LabelledExample, run_on
from meg_transformers.models.classifier.linear_part import DECODERS, DECODERS_BY_LEVEL
from meg_transformers.models.classifier.network import ConvBackbone
from meg_transformers.models.classifier.ridge import second_moments, symmetric_whitener
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.reports.report import Report
from meg_transformers.settings import Count, Positive
from meg_transformers.storage.records import HeldOutScore
from meg_transformers.tasks.classification.examples import in_order, split_unit, stored_examples, within_memory
from meg_transformers.tasks.classification.labelled_pool import check_variety
from meg_transformers.tasks.classification.scoring import CLASSICAL, ClassifierScoring, score_classifier
from meg_transformers.tasks.classification.splits import LabelSplit
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.run import Run
from meg_transformers.training.task import Names, Task, TrainingSettings
from meg_transformers.training.trained import Trained

logger = logging.getLogger(__name__)

_LONGEST_WHITENED = 1000
_MOST_VALIDATED = 256
_WHITENED_EXAMPLES = 200
_FIRST_FILTERS = 0.05  # of their usual size: a short run would never unlearn large random ones
_MOST_NOISE = 1.5  # times a trial's own size


class ClassifierSettings(TrainingSettings):
    """What a classifier is made of, and how its parts are trained.

    Attributes:
        pretrained: A model whose hidden states the head reads. Without one, a small network is trained from scratch.
        freeze_backbone: Keep that model as it is, and solve for the head. `lora_rank` overrides it.
        backbone_learning_rate: The rate with which it is fine-tuned, in place of the preset's `learning_rate`.
        backbone_batch_size: Likewise, in place of `per_device_train_batch_size`.
        decoders: The linear decoders to try. By default all that suit the labels' level.
        align: Whether to try aligning each subject by their own trials, where there are three or more subjects.
        use_network: Whether to train the network. Without it, training takes seconds.
    """

    split: Literal["auto", "time", "recording", "subject"] = "auto"  # type: ignore[assignment]
    pretrained: Annotated[str | Path | None, Names.PARENT] = None
    freeze_backbone: bool = True
    backbone_learning_rate: Positive = 3e-4
    backbone_batch_size: Count = 4
    decoders: list[str] | None = None
    align: bool = True
    use_network: bool = True

    def decoders_at(self, level: str) -> Sequence[str]:
        """Name the linear decoders to try for labels of this level."""
        names = DECODERS_BY_LEVEL[level] if self.decoders is None else self.decoders
        check_known(f"{level} decoder", names, DECODERS_BY_LEVEL[level])
        return names


class Classification(Task):
    """Predict a class or a number for each trial, recording or frame."""

    name, settings, scoring = "classification", ClassifierSettings, ClassifierScoring

    def configure(self, recipe: Recipe) -> Recipe:
        """Make a preset's extractor feed the pre-trained model, which also takes smaller steps and batches."""
        settings = ClassifierSettings.of(recipe.arguments)
        check_known("decoder", settings.decoders or [], DECODERS)
        if not settings.use_network and (settings.decoders == [] or settings.pretrained):
            raise InputError("use_network=false needs linear decoders, and leaves no use for pretrained. Change one.")
        if not hasattr(recipe.extractor, "labelling"):
            raise InputError(
                f"{recipe.folder} holds its backbone's feature extractor, which knows nothing of labels. Train the "
                "preset classifier on that backbone instead: --set pretrained=FOLDER."
            )
        if recipe.trained and settings.pretrained:
            raise InputError("A trained classifier keeps its backbone. Leave pretrained out, or train from a preset.")
        if settings.pretrained and recipe.extractor.backbone is None:
            model, extractor = recipe.backbone("pretrained", MEGPreTrainedModel)
            feeding = recipe.extractor.for_backbone(backbone_of(model), extractor, recipe.changed)
            recipe = replace(recipe, extractor=feeding)
        if not (settings.pretrained or recipe.config.backbone_config):
            return recipe
        return recipe.with_defaults(
            learning_rate=settings.backbone_learning_rate,
            per_device_train_batch_size=settings.backbone_batch_size,
            per_device_eval_batch_size=settings.backbone_batch_size,
        )

    def split(self, recipe: Recipe, seed: int) -> LabelSplit:
        """Hold out labelled examples."""
        settings = ClassifierSettings.of(recipe.arguments)
        labelling, named = recipe.extractor.labelling, recipe.trained or bool(recipe.extractor.classes)
        return LabelSplit(1, settings.split, settings.held_out, seed, labelling=labelling, named_classes=named)

    @torch.no_grad()
    def build(self, recipe: Recipe, data: PreparedData) -> ClassifierModel:
        """Make a classifier for the data's labels, without a linear part."""
        examples, names = stored_examples(data, "train"), data.extractor.label_names
        config, items = labelled_config(recipe, data.extractor), Items.of(examples, data.extractor.level)
        check_variety(data.extractor.labelling, np.stack([each.labels for each in examples]))
        if recipe.trained:
            model = _continued(recipe.trained_model(), config)
        elif recipe.arguments.get("pretrained"):
            model = _on_backbone(recipe, config, examples[0])
        else:
            model = ClassifierModel(config)
        if isinstance(model.backbone, ConvBackbone) and not recipe.trained:
            model.backbone.whitener.copy_(symmetric_whitener(second_moments(items.sample(_WHITENED_EXAMPLES)), 1.0))
            model.backbone.spatial.weight.mul_(_FIRST_FILTERS)
        if items.are_numbers:
            model.label_scale.copy_(torch.tensor([items.labels.mean(), items.labels.std() or 1]))
        else:
            counts = np.bincount(
                np.concatenate([each.labels[each.labels >= 0] for each in examples]), minlength=len(names)
            )
            model.class_weights.copy_(torch.from_numpy(counts.mean() / counts.clip(min=1)))
        return model.train()

    def fit(self, run: Run) -> Trained:
        """Train all parts. The linear decoders use the validation split too, since inner folds check them."""
        data, settings = run.data, ClassifierSettings.of(run.recipe.arguments)
        level, training, validation = data.extractor.level, *(stored_examples(data, x) for x in ("train", "validation"))
        names = settings.decoders_at(level)
        unit = "block" if data.summary.split == "block" else split_unit(training, validation)
        logger.info(f"Labels: {level}s, as {data.extractor.label_type}.")
        model = run.model.to(run.arguments.device)
        pretrained = model.config.backbone_config is not None
        items = _items(in_order(training + validation), level, pretrained)
        checked, network = np.ones(len(items), bool), None
        if settings.use_network and pretrained and settings.freeze_backbone and run.adapters is None:
            network = fit_head(model, items, unit, choose_layer=True)
        elif settings.use_network:
            if pretrained:
                fit_head(model, _items(training, level, pretrained), unit, choose_layer=False)
            examples = _samplers(run, training, validation, noisy=level == "trial" and not pretrained)
            model = run.fit(model.train(), *examples, new_parts=[model.head])
            if run.is_main and names:
                checked, network = _validation_scores(model, items, validation)
        if run.is_main and names:
            linear, targets = fit_linear_part(model, names, items, unit, settings.align), Targets.of(items, model)
            share = 0.0 if network is None else ensemble_weight(linear[checked], network, targets[checked])
            model.network_share.fill_(share)
        model.config.has_network = settings.use_network
        return Trained(model.eval(), data.extractor)

    def score(self, model: ClassifierModel, unseen: EvaluationData, settings: ClassifierScoring) -> Report:
        """Score the model and its parts, beside chance, shuffled labels and the classical decoders."""
        return score_classifier(model, unseen, settings, with_information=False)

    def evaluate(self, model: ClassifierModel, unseen: EvaluationData, settings: ClassifierScoring) -> Report:
        """Also show where and when the information lies."""
        return score_classifier(model, unseen, settings, with_information=True)

    def summarise(self, report: Report) -> list[HeldOutScore]:
        """Return the score with its interval, those of the parts and the control, and each classical decoder's."""
        main, headline = report.scores[0], []
        for score in report.scores:
            if main.value is None or score.value is None or score.floor is None or score.name == "against_classical":
                continue
            if score.title.startswith(CLASSICAL):
                headline.append(HeldOutScore(main.title, main.value, score.title.removeprefix(CLASSICAL), score.value))
                continue
            interval = " (95 % interval {:.2f} to {:.2f})".format(*score.interval) if score.interval else ""
            headline.append(HeldOutScore(score.title + interval, score.value, score.floor_name, score.floor))
        return headline


TASK = Classification()


def labelled_config(recipe: Recipe, extractor: ClassifierFeatureExtractor) -> ClassifierConfig:
    """Return the config for a fitted extractor's examples and labels, without a linear part."""
    config, names = recipe.config_for(extractor), extractor.label_names
    assert isinstance(config, ClassifierConfig)
    config.update({"id2label": dict(enumerate(names)), "label2id": {name: i for i, name in enumerate(names)}})
    config.update({"fitted_decoders": [], "aligned_decoders": [], "subject_fits": []})
    config.max_whitened_length = config.max_whitened_length or _LONGEST_WHITENED
    config.bands = _readable_bands(config, (extractor.fitted_band or extractor.band)[1], "bands" in recipe.changed)
    return config


def _on_backbone(recipe: Recipe, config: ClassifierConfig, example: LabelledExample) -> ClassifierModel:
    """Size the head to the hidden states of one example."""
    stored, extractor = recipe.backbone("pretrained", MEGPreTrainedModel)
    backbone, inputs = backbone_of(stored), example.read()
    inputs.pop("signal_values")
    states = pick_layer(backbone_states(backbone, as_batch(inputs, backbone)), config.backbone_layer)
    _, config.num_rows, count, config.state_size = states.shape
    config.num_time_bins = min(config.num_time_bins, count)
    if config.label_level == "frame":
        config.state_length = extractor.state_samples(backbone.config)[0] * config.sfreq / extractor.sampling_rate
    return ClassifierModel.on_backbone(backbone, config)


def _continued(trained: ClassifierModel, config: ClassifierConfig) -> ClassifierModel:
    """Keep a classifier's network, and its head too if the labels are the same."""
    model = ClassifierModel(config)
    model.backbone.load_state_dict(trained.backbone.state_dict())
    if trained.config.id2label == config.id2label:
        model.head.load_state_dict(trained.head.state_dict())
    return model


def _readable_bands(config: ClassifierConfig, edge: float, named: bool) -> list[list[float]]:
    """Return the bands that begin well below the pass band's upper `edge`, and refuse `named` ones that pass it."""
    if named and (beyond := [band for band in config.bands if band[1] > edge]):
        raise InputError(
            f"bands has {beyond[0][0]:g} to {beyond[0][1]:g} Hz, but the data is filtered at {edge:g} Hz. Raise h_freq "
            "and sampling_rate, or leave that band out."
        )
    return [list(band) for band in config.bands if band[0] < 0.9 * edge] or [[0, edge]]


def _items(examples: list[LabelledExample], level: str, pretrained: bool) -> Items:
    """Return the items to fit. Only the linear decoders of trials need not hold them all in memory."""
    if level == "trial" and not pretrained:
        return Items.of(examples, level)
    if len(kept := within_memory(examples, level)) < len(examples) and level == "trial":
        warn(
            f"To fit in memory, the backbone's head uses {len(kept):,} of the {len(examples):,} trials, evenly spread."
        )
    return Items.of(kept, level)


def _samplers(
    run: Run, training: list[LabelledExample], validation: list[LabelledExample], noisy: bool
) -> tuple[Sampler, Sampler]:
    """Return the examples of both splits.

    With `noisy`, another trial, shifted in time, is added to each in training.
    """
    weighted = any(each.weight != 1 for each in training + validation)
    some = [validation[index] for index in spread_evenly(len(validation), _MOST_VALIDATED)]

    def read(example: LabelledExample) -> dict[str, np.ndarray]:
        weight = {"sample_weight": np.array(example.weight, np.float32)} if weighted else {}
        return example.read() | {"labels": example.labels} | weight

    def augmented(draw: Draw) -> dict[str, np.ndarray]:
        inputs, random = read(training[draw.item]), draw.random
        if noisy:
            other = training[random.integers(len(training))].read()["signal_values"]
            noise = random.uniform(0, _MOST_NOISE) * np.roll(other, random.integers(other.shape[1]), axis=1)
            inputs["signal_values"] = inputs["signal_values"] + noise
        return inputs

    run.plan_steps(len(training))
    return (
        Sampler(augmented, len(training), run.example_count, run.seed, in_passes=True),
        Sampler(lambda draw: read(some[draw.item]), len(some), len(some), run.seed, in_passes=True),
    )


def _validation_scores(
    model: ClassifierModel, items: Items, validation: list[LabelledExample]
) -> tuple[np.ndarray, np.ndarray]:
    """Say which items the network was not trained on, and give its scores for those."""
    held_out = set(validation)
    checked = np.array([each in held_out for each in items.examples])[items.sources]
    scores = run_on(items[checked].examples, model, lambda inputs, _: model.network_scores(inputs))
    return checked, items[checked].collect(values=scores).numpy()
