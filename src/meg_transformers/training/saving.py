"""Write a finished model folder: weights, feature extractor, summary, figure and card."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from meg_transformers.data.held_out import UNRECORDED, has_used
from meg_transformers.errors import warn
from meg_transformers.hub.cards import FIGURE, make_card
from meg_transformers.hub.folders import extractor_digest, weights_digest
from meg_transformers.hub.resources import SUMMARY, preset_names, resolve_model
from meg_transformers.models.base import MODEL_FORMAT
from meg_transformers.outputs import read_json, write_json
from meg_transformers.outputs.ownership import CARD
from meg_transformers.reports.style import save_png
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.run import Run
from meg_transformers.training.task import HeldOutScore, Trained

# Where a run's results went, and through which account, is not part of how the model was trained. Nor does
# the next run inherit adapters.
_PRIVATE_ARGUMENTS = (
    "hub_",
    "push_to_hub",
    "report_to",
    "run_name",
    "logging_dir",
    "use_cpu",
    "resume_from",
    "lora_rank",
)
# The model now holds what these folders held.
_PARENTS = ("pretrained", "codec", "encoder")
_PATHS = (*_PARENTS, "cache")
_SEEN = "An earlier run trained the model on data that this one holds out, so the scores flatter it."


def save_model_folder(run: Run, trained: Trained, folder: Path) -> None:
    """Fill a new model folder. It holds no pickle, file name or path."""
    history = run.trainer.state.log_history if run.trainer else []
    parent = _parent_summary(run.recipe)
    arguments = {
        name: None if name in _PATHS or (isinstance(value, str | Path) and Path(value).is_absolute()) else value
        for name, value in run.recipe.arguments.items()
        if not name.startswith(_PRIVATE_ARGUMENTS)
    }
    summary: dict[str, Any] = {
        "format_version": MODEL_FORMAT,
        "preset": run.recipe.name,
        "arguments": arguments,
        "seed": run.seed,
        "steps": run.trainer.state.global_step if run.trainer else 0,
        "parameters": trained.model.num_parameters(),
        "trained_parameters": (run.trainer.model if run.trainer else trained.model).num_parameters(only_trainable=True),
        "adapters": run.adapters and type(run.adapters.config).__name__.removesuffix("Config"),
        "scores": [asdict(score) for score in trained.scores],
        # Lets `evaluate` tell which stretches of a recording the model has seen, in this run or an earlier one.
        "seen": read_json(run.recipe.folder / SUMMARY).get("seen", []),
        "earlier": [] if parent is None else _earlier_training(parent),
    }
    if run.prepared is not None:
        summary["data"] = run.prepared.manifest["summary"]
        summary["seen"] += [
            {key: entry[key] for key in ("digest", "length", "spans")} for entry in run.prepared.recordings
        ]
        if parent is not None and (run.recipe.trained or run.recipe.arguments.get("pretrained")):
            summary |= _cautions(run, parent)
    trained.model.save_pretrained(folder)
    trained.feature_extractor.save_pretrained(folder)
    digests = {"weights": weights_digest(folder), "extractor": extractor_digest(folder)}
    write_json(folder / SUMMARY, trained.details | summary | digests)
    if history:
        draw_losses(history, folder / FIGURE)
    elif trained.scores:
        draw_scores(trained.scores, folder / FIGURE)
    make_card(folder).save(folder / CARD)


def _parent_summary(recipe: Recipe) -> dict[str, Any] | None:
    """Give the record of the model whose weights the run began with, if there is such a model."""
    named = [name for key in _PARENTS if (name := recipe.arguments.get(key)) and name not in preset_names()]
    if not recipe.trained and not named:
        return None
    return read_json((recipe.folder if recipe.trained else resolve_model(named[0])) / SUMMARY)


def _cautions(run: Run, parent: dict[str, Any]) -> dict[str, object]:
    """Warn if the weights that the run began with have, or may have, seen what it holds out, and record that."""
    recipe, data = run.recipe, run.prepare()
    unrecorded = not parent.get("seen") or bool(parent.get("changed_since") or parent.get("unrecorded"))
    # Without a trainer, the model was fitted anew in closed form.
    seen = recipe.trained and run.trainer is not None and has_used(parent, ["train"], data.recordings, data.held_out)
    if not (seen or unrecorded):
        return {}
    warn(caution := _SEEN if seen else UNRECORDED)
    return {"caution": caution, "unrecorded": unrecorded}


def _earlier_training(parent: dict[str, Any]) -> list[dict[str, Any]]:
    """Describe the runs whose weights this one began with, the first one first. Their data is in the model too."""
    return [*parent.get("earlier", []), {key: parent.get(key) for key in ("preset", "steps", "data")}]


def draw_scores(scores: Sequence[HeldOutScore], path: Path) -> None:
    """Draw each score beside its baseline, for a model that is solved in closed form and has no course of losses."""
    figure = Figure(figsize=(7, 0.4 + 0.9 * len(scores)), layout="constrained")
    for axes, score in zip(figure.subplots(len(scores), squeeze=False)[:, 0], scores, strict=True):
        bars = axes.barh([score.baseline_name, "model"], [score.baseline, score.value], color=["0.7", "C0"])
        axes.bar_label(bars, fmt="%.3f", padding=3)
        axes.set_title(score.name, loc="left", fontsize=10)
        axes.set_xticks([])
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    save_png(figure, path, metadata={"Software": None})


def draw_losses(history: list[dict[str, float]], path: Path) -> None:
    """Draw the training and validation losses of `Trainer`'s log."""
    figure = Figure(figsize=(5.5, 3), layout="constrained")
    axes = figure.subplots()
    for key, label, style in (("loss", "training", "-"), ("eval_loss", "validation", "o-")):
        if entries := [entry for entry in history if key in entry]:
            axes.plot([entry["step"] for entry in entries], [entry[key] for entry in entries], style, label=label, ms=3)
    axes.set_xlim(left=0)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="Step", ylabel="Loss")
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    save_png(figure, path, metadata={"Software": None})
