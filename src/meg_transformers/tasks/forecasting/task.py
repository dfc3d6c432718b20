"""Train a forecaster: the next sample's cross-entropy, and then the copula."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
from transformers import GenerationConfig

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.data.pool import Pool
from meg_transformers.data.splits import Split, SplitSettings
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError, warn
from meg_transformers.models.forecasting.conditioning import ConditionEmbedding, SubjectEmbedding
from meg_transformers.models.forecasting.modeling import Forecaster, ForecasterConfig
from meg_transformers.models.forecasting.scoring import fit_coupling
from meg_transformers.progress import track
from meg_transformers.recordings.bad_data import MOST_MISSING
from meg_transformers.recordings.signal import shortest_epoch
from meg_transformers.reports.report import Report
from meg_transformers.settings import Count, NotNegative
from meg_transformers.storage.records import HeldOutScore
from meg_transformers.tasks.forecasting.evaluation import ForecastingScoring, add_rollouts, score, training_data
from meg_transformers.tasks.forecasting.examples import stretches, training_windows
from meg_transformers.tasks.forecasting.rare_conditions import condition_tables, forget_rare_conditions
from meg_transformers.tasks.forecasting.response_loss import ResponseTrainer, TrialAverages
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.run import Run
from meg_transformers.training.task import Task, TrainingSettings
from meg_transformers.training.trained import Trained

_SHORTEST_EPOCH = 8  # samples
# Samples from all over a split. Beyond these, the copula gains little, and large models take long.
_COUPLING_SAMPLES = 3000
_SCORED_SAMPLES = 3000


class _ForecastingSplit(SplitSettings):
    """The usual splits, in which an epoch counts however short it is."""

    def divide(self, pool: Pool) -> Split:
        epoch = max(shortest_epoch(pool.signals) or self.window, _SHORTEST_EPOCH)
        return SplitSettings.divide(replace(self, window=min(self.window, epoch)), pool)


def _fit_to_epochs(recipe: Recipe, config: ForecasterConfig, data: PreparedData) -> ForecasterConfig:
    """Return the config, with a shorter context if a preset meets short epochs."""
    epoch, sfreq = data.summary.shortest_epoch, data.extractor.sampling_rate
    if epoch is None or epoch >= config.window_length:
        return config
    # A window that filled its epoch would always meet the stimulus at one position, and learn that in its place.
    if not recipe.trained and (changes := config.shortened(2 * epoch // 3)):
        warn(
            f"The epochs last {epoch / sfreq:g} s, less than the preset's window of {config.window_length / sfreq:g} "
            f"s, so the model gets a shorter one: {', '.join(f'{name}={value}' for name, value in changes.items())}."
        )
        config = config.from_dict(config.to_dict() | changes)
    if epoch <= config.shortest_context:
        raise InputError(
            f"The epochs last {epoch / sfreq:g} s, but this model needs {config.shortest_context / sfreq:g} s before "
            "the first sample that it forecasts. Cut longer epochs, or train from a preset, which adapts to them."
        )
    return config


class ForecastingSettings(TrainingSettings):
    """A window holds `channels_per_window` channels at random, or with `None` all.

    A `response_loss_weight` above 0 also teaches the trial averages: see `response_loss`.
    """

    channels_per_window: Count | None = None
    validation_windows: Count | None = 64
    response_loss_weight: NotNegative = 0.0


class Forecasting(Task):
    """Forecast each next sample."""

    name, settings, scoring = "forecasting", ForecastingSettings, ForecastingScoring
    headline: ClassVar = {
        "loss": "Held-out loss in {unit}",
        "beyond_core": "The same loss",
        "top1": "Top-1 accuracy",
        "top5": "Top-5 accuracy",
        "stimulus_use": "Loss with the true stimuli",
    }

    def configure(self, recipe: Recipe) -> Recipe:
        """Let a trained model that takes one channel at a time go on with any subset of its channels."""
        if recipe.trained and not recipe.trained_model().mixes_channels:
            return replace(recipe, extractor=recipe.extractor.for_subsets())
        return recipe

    def split(self, recipe: Recipe, seed: int) -> SplitSettings:
        """Keep stretches as long as a window, and every epoch."""
        return recipe.split(recipe.config.shortest_window, seed, _ForecastingSplit)

    def build(self, recipe: Recipe, data: PreparedData) -> Forecaster:
        """Size the preset to the data, or make room in a trained model for new conditions and subjects."""
        config = _fit_to_epochs(recipe, recipe.config_for(data.extractor), data)
        model = recipe.trained_model().resize_embeddings(config) if recipe.trained else recipe.model_class(config)
        model.generation_config = GenerationConfig.from_dict(model.generation_config.to_diff_dict() | recipe.generation)
        start = recipe.architecture.fitter.adapt if recipe.trained else recipe.architecture.fitter.start
        start(model, data.extractor, stretches(data, "train", config))
        return model

    def fit(self, run: Run) -> Trained:
        """Solve for the model or train it, and then fit its coupling."""
        recipe, data, settings = run.recipe, run.data, ForecastingSettings.of(run.recipe.arguments)
        model, fitter = run.model, recipe.architecture.fitter
        training = stretches(data, "train", model.config)
        if not fitter.solve(model, data.extractor, training):
            channels = model.channels_per_pass(settings.channels_per_window)
            examples = partial(training_windows, data, model.config, channels)
            validation = examples("validation", settings.validation_windows or 64, 0)
            tables = [part for part in model.modules() if isinstance(part, ConditionEmbedding | SubjectEmbedding)]
            averages = _trial_averages(recipe, model, data) if settings.response_loss_weight else None
            windows = examples("train", run.example_count, run.seed, averages)
            known = recipe.config.num_conditions * recipe.trained
            learnt = {name: table.weight[:known].detach().clone() for name, table in condition_tables(model).items()}
            model = run.fit(model, windows, validation, ResponseTrainer, tables, weight=settings.response_loss_weight)
            forget_rare_conditions(model, data, learnt)
        # A subset says nothing of how the other channels relate, so the earlier coupling then stays.
        measured = np.any([data.good(index) for index in range(len(data.recordings))], axis=0).mean()
        if run.is_main and model.coupling is not None and (measured >= 1 - MOST_MISSING or not recipe.trained):
            # In fine-tuning, each of the earlier subjects counts as much as each of those in the new data.
            earlier = recipe.config.num_subjects if recipe.trained and model.coupling.tril(-1).any() else 0
            pieces = track(list(training.spread(_COUPLING_SAMPLES)), "Coupling channels")
            fit_coupling(model.eval(), pieces, run.seed, earlier / (earlier + data.summary.subjects))
        held_out = stretches(data, "validation", model.config)
        details = fitter.finish(model.eval(), training, held_out, run.seed) if run.is_main else {}
        if "power" not in data.piece("validation", 0):  # only a learnt tokeniser keeps what it loses
            return Trained(model, data.extractor, details=details)
        lost = HeldOutScore("Share of variance lost by the tokeniser", tokeniser_error(data), "no information", 1.0)
        return Trained(model, data.extractor, [lost], details)

    def after_training(self, recipe: Recipe) -> dict[str, object]:
        """Score samples from all over the held-out split."""
        return {"scored_seconds": max(1, _SCORED_SAMPLES / recipe.extractor.sampling_rate)}

    def summarise(self, report: Report) -> list[HeldOutScore]:
        """Name the baseline in full, since no legend stands beside it."""
        headline = super().summarise(report)
        unit = report.details.get("loss_unit")
        return [
            replace(
                each,
                name=each.name.format(unit=unit),
                baseline_name=each.baseline_name.replace("frequencies", "frequencies alone"),
            )
            for each in headline
        ]

    def score(self, model: Forecaster, unseen: EvaluationData, settings: ForecastingScoring) -> Report:
        """Score the forecasts of the next sample."""
        return score(model, unseen, settings, training_data(unseen, settings))

    def evaluate(self, model: Forecaster, unseen: EvaluationData, settings: ForecastingScoring) -> Report:
        """Score the forecasts, and set rollouts beside the held-out data."""
        learned = training_data(unseen, settings)
        add_rollouts(report := score(model, unseen, settings, learned), model, unseen, settings, learned)
        return report


TASK = Forecasting()


def tokeniser_error(data: PreparedData) -> float:
    """Return `Σ(z - ẑ)² / Σz²` on the validation split."""
    lost, total = np.sum([arrays["power"].sum(axis=1) for _, arrays in data.pieces("validation")], axis=0)
    return float(lost / total)


def _trial_averages(recipe: Recipe, model: Forecaster, data: PreparedData) -> TrialAverages | None:
    """Return the targets of the response loss, unless the model or the data has no use for it."""
    if model.conditioner.num_stimuli and not model.mixes_channels and (averages := TrialAverages(data)):
        return averages
    if "response_loss_weight" in recipe.changed:
        warn(
            "response_loss_weight has no effect here. It needs a model that takes conditions and one channel at a "
            "time, and a condition with several trials."
        )
    return None
