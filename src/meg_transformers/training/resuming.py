"""Continue a run with the settings and the data that it began with, and refuse a command that asks for others."""

import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from meg_transformers.data.prepare import open_if_sound
from meg_transformers.data.store import PreparedData
from meg_transformers.recordings.cache import preprocess_all
from meg_transformers.recordings.reader import Source
from meg_transformers.storage.checkpoints import check_unchanged_run, saved_settings
from meg_transformers.storage.layout import EXTRACTOR, RUN_DATA
from meg_transformers.storage.records import RunRecord
from meg_transformers.training.adapters import Adapters
from meg_transformers.training.recipe import Recipe

# These may change between the parts of a resumed run, and are not stored.
FREE_ARGUMENTS = {
    "max_steps",
    "report_to",
    "disable_tqdm",
    "dataloader_num_workers",
    "use_cpu",
    "bf16",
    "fp16",
    "push_to_hub",
    "hub_model_id",
    "hub_token",
}


def describe_run(recipe: Recipe, seed: int, adapters: Adapters | None) -> RunRecord:
    """Return the record of a run that begins with this recipe. Its data is not known yet."""
    arguments = {name: value for name, value in recipe.arguments.items() if name not in FREE_ARGUMENTS}
    config = {name: value for name, value in recipe.config.to_diff_dict().items() if name != "transformers_version"}
    settings = {"arguments": arguments, "config": config, "generation": dict(recipe.generation)}
    return RunRecord(
        preset=recipe.name,
        explicit=sorted(recipe.changed - FREE_ARGUMENTS),
        **json.loads(json.dumps(settings | {"extractor": recipe.extractor.to_dict()}, default=str)),
        seed=recipe.arguments.get("seed", seed),
        adapters=adapters.describe() if adapters else None,
        data="",
    )


def as_begun(recipe: Recipe, asked: RunRecord, begun: RunRecord, folder: Path) -> Recipe:
    """Return the recipe with the settings of the run in `folder`. `asked` describes the recipe as it is."""
    parts = [
        (getattr(asked, part), getattr(begun, part)) for part in ("arguments", "config", "extractor", "generation")
    ]
    changed = [name for name in asked.explicit if any(name in new and new[name] != old.get(name) for new, old in parts)]
    changed += ["seed"] * (asked.seed != begun.seed) + ["the adapters"] * _other_adapters(asked, begun)
    # A preset may have been edited or renamed since, but not both.
    if asked.config["model_type"] != begun.config["model_type"] or (
        asked.preset != begun.preset and any(begun.config.get(name, x) != x for name, x in asked.config.items())
    ):
        changed.append("the model")
    check_unchanged_run(folder, changed)
    kept = {name: value for name, value in recipe.arguments.items() if name in FREE_ARGUMENTS | recipe.changed}
    return replace(
        recipe,
        arguments=begun.arguments | kept,
        config=recipe.architecture.config.from_dict(dict(begun.config)),
        extractor=recipe.architecture.feature_extractor.from_dict(begun.extractor),
        generation=begun.generation,
        changed=frozenset(begun.explicit) | (recipe.changed & FREE_ARGUMENTS),
    )


def _other_adapters(asked: RunRecord, begun: RunRecord) -> bool:
    from_settings = asked.adapters is None and bool(begun.arguments.get("lora_rank"))
    return asked.adapters != begun.adapters and not from_settings


def kept_data(recipe: Recipe, sources: Sequence[Source], folder: Path) -> PreparedData | None:
    """Return the data that the run in `folder` has prepared, if that is still there, and refuse other recordings."""
    if (kept := open_if_sound(folder / RUN_DATA)) is None:
        return None
    if kept.manifest.origin.sources != sorted({source.stamp() for source in sources}):
        # Files may only have moved, so their samples decide.
        with tempfile.TemporaryDirectory() as scratch:
            signals = preprocess_all(sources, recipe.extractor.preprocessing, Path(scratch))
        now = [(signal.subject, signal.digest, signal.events.counts()) for signal in signals]
        if now != [(each.subject, each.digest, each.conditions) for each in kept.recordings]:
            check_unchanged_run(folder, ["the data"])
    return kept


def check_same_data(begun: RunRecord, data: PreparedData, folder: Path) -> None:
    """Refuse to continue checkpoints on other recordings or splits, or on data that was prepared in another way."""
    saved: Mapping[str, object] = saved_settings(folder, EXTRACTOR)
    saved, now = saved and type(data.extractor).from_dict(dict(saved)).to_dict(), data.extractor.to_dict()
    other_way = any(value is not None and value != now[name] for name, value in saved.items())
    check_unchanged_run(
        folder, ["the data"] * (begun.data != data.manifest.data_hash) + ["the preprocessing"] * other_way
    )
