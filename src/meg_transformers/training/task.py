"""What `train` and `evaluate` need to know of a task."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.data.splits import SplitSettings
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError, unknown_name
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.settings import Count, Seed, Settings
from meg_transformers.storage.records import HeldOutScore
from meg_transformers.training.trained import Trained

if TYPE_CHECKING:
    from meg_transformers.reports.report import Report
    from meg_transformers.training.recipe import Recipe
    from meg_transformers.training.run import Run

TASKS: dict[str, "Task"] = {}


class Names(Enum):
    """Marks a setting that names a folder, as in `Annotated[str | Path | None, Names.PARENT]`. No card shows it."""

    PARENT = "a model whose weights the run begins with"
    PART = "a model that becomes a part of the new one, such as its tokeniser"
    SCRATCH = "a folder for the run's own files"


class TrainingSettings(Settings):
    """What every task's training takes, beside `TrainingArguments`."""

    split: Literal["time", "recording", "subject", "stimulus"] = "time"
    held_out: Annotated[float, Field(gt=0, lt=1)] = 0.2
    patience: Count = 5
    lora_rank: Count | None = None
    metric_for_best_model: Literal["loss", "eval_loss"] | None = None

    @classmethod
    def naming(cls, *marks: Names) -> list[str]:
        """List the settings that have these marks, in the marks' order."""
        return [name for mark in marks for name, entry in cls.model_fields.items() if mark in entry.metadata]


class ScoringSettings(Settings):
    """What every task's scoring takes, beside the reading options.

    Attributes:
        unseen: Vouch that the training of which the model has no record, such as its authors', never saw this data.
    """

    seed: Seed = 0
    unseen: bool = False


class Task(ABC):
    """A job that models are trained for and scored on. A model's `task` is its `name`.

    Attributes:
        settings: The schema of what `train` takes for it.
        scoring: The schema of what `evaluate` takes for it.
        reading: Options of `Source` that `evaluate` starts from.
        headline: The scores that `train` prints and the card shows: their titles there, by their names in the report.
    """

    name: ClassVar[str]
    settings: ClassVar[type[TrainingSettings]] = TrainingSettings
    scoring: ClassVar[type[ScoringSettings]] = ScoringSettings
    reading: ClassVar[Mapping[str, object]] = {}
    headline: ClassVar[Mapping[str, str]] = {}

    def configure(self, recipe: "Recipe") -> "Recipe":
        """Return the recipe with all that follows from its settings, or refuse one that cannot be trained."""
        return recipe

    @abstractmethod
    def split(self, recipe: "Recipe", seed: int) -> SplitSettings:
        """Return the rule by which data is held out."""

    def first_stage(self, recipe: "Recipe") -> "tuple[str, Recipe] | None":
        """Return the setting and the recipe of a part that must be trained first, on the same data, if there is one."""
        return None

    def build(self, recipe: "Recipe", data: PreparedData) -> MEGPreTrainedModel:
        """Make the model for this data, ready for its first step."""
        return recipe.trained_model() if recipe.trained else recipe.model_class(recipe.config_for(data.extractor))

    @abstractmethod
    def fit(self, run: "Run") -> Trained:
        """Train `run.model` on `run.data`. `train` then adds the held-out scores."""

    @abstractmethod
    def score(self, model: Any, unseen: EvaluationData, settings: Any) -> "Report":
        """Score held-out data beside the baselines, for `train`, the card and `evaluate` alike."""

    def evaluate(self, model: Any, unseen: EvaluationData, settings: Any) -> "Report":
        """Return the whole report: the scores, and whatever takes too long for the end of every run."""
        return self.score(model, unseen, settings)

    def after_training(self, recipe: "Recipe") -> dict[str, object]:
        """Return the settings with which `train` scores."""
        return {}

    def summarise(self, report: "Report") -> list[HeldOutScore]:
        """Pick the headline scores."""
        return [
            HeldOutScore(self.headline[score.name], score.value, score.floor_name, score.floor)
            for score in report.scores
            if score.name in self.headline and score.value is not None and score.floor is not None
        ]


def find_task(model_class: type) -> Task:
    """Return the task of a model's class."""
    if (name := getattr(model_class, "task", None)) is None:
        raise InputError(
            f"A {model_class.__name__} is a part of other models, and is not trained or evaluated alone. "
            "Use a model that is built on it."
        )
    # The package's own tasks are imported only now, since they would add seconds to every `import transformers`.
    for file in sorted(Path(__file__).parents[1].glob("tasks/*/task.py")):
        task = importlib.import_module(f"meg_transformers.tasks.{file.parent.name}.task").TASK
        TASKS.setdefault(task.name, task)
    if name not in TASKS:
        raise unknown_name("task", name, TASKS, "Pass it to meg_transformers.register first.")
    return TASKS[name]
