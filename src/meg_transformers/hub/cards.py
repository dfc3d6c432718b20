"""Model cards, filled from the files of a model folder."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
from huggingface_hub import DatasetCardData, ModelCard, ModelCardData

from meg_transformers import __version__
from meg_transformers.errors import InputError
from meg_transformers.hub.resources import resource
from meg_transformers.storage import matching
from meg_transformers.storage.layout import CONFIG, EXTRACTOR, FIGURE, TRAINING
from meg_transformers.storage.model_folder import MODEL, check_readable, read_settings
from meg_transformers.storage.records import Manifest, TrainingRecord

_LOADING = r'(model=|from_pretrained\()"([^"]*)"(?:, revision="[^"]*")?'
_TAGS = ("meg", "neuroscience", "meg-transformers")


def make_card(folder: Path, with_training: bool = True) -> ModelCard:
    """Fill the architecture's template from the folder's config, feature extractor and training summary.

    Its snippet runs inside the folder, whatever that is called.
    """
    config = read_settings(folder)
    record = TrainingRecord.read(folder)
    summary = record if with_training else TrainingRecord(sources=record.sources)
    figure = FIGURE if with_training and (folder / FIGURE).exists() else None
    body = _render(config["model_type"], folder, model_id=".", config=config, summary=summary, figure=figure)
    metadata = ModelCardData(library_name="transformers", tags=[*_TAGS, config["model_type"]])
    return ModelCard(f"---\n{metadata.to_yaml()}\n---\n\n{body}\n")


def card_for_hub(text: str, repo_id: str, revision: str | None = None) -> str:
    """Make a card's snippet load from the repository."""
    # The card of a model that came from the Hub names that repository in place of the folder.
    snippet = re.search(_LOADING, text.partition("\n## Use\n")[2])
    place = _literal(repo_id) + ("" if revision in (None, "main") else f", revision={_literal(revision)}")
    return re.sub(
        _LOADING, lambda found: found[1] + place if found[2] in (".", snippet and snippet[2]) else found[0], text
    )


def make_dataset_card(folder: Path, repo_id: str, revision: str | None = None) -> str:
    """Describe a prepared data set."""
    body = _render("_prepared_data", folder, repo_id=repo_id, revision=revision, manifest=Manifest.read(folder))
    return f"---\n{DatasetCardData(tags=list(_TAGS), viewer=False).to_yaml()}\n---\n\n{body}\n"


def _render(template: str, folder: Path, **facts: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(resource("model_cards")), trim_blocks=True, lstrip_blocks=True
    )
    templates.filters |= {"text": _text, "literal": _literal}
    extractor = read_settings(folder, EXTRACTOR)
    return templates.select_template([f"{template}.md", "_base.md"]).render(
        extractor=extractor, version=__version__, **facts
    )


def _text(value: Any) -> str:
    """Keep a user's label as text in Markdown, tables included."""
    return re.sub(r"[^\w .,/-]|_", lambda found: f"&#{ord(found[0])};", str(value))


def _literal(value: Any) -> str:
    """Write a user's label as a Python string that cannot end its code block."""
    return json.dumps(str(value), ensure_ascii=False).replace("`", r"\x60")


def _original_card(folder: Path) -> str:
    check_readable(matching(folder, [CONFIG, EXTRACTOR, TRAINING]))
    if "model_type" not in read_settings(folder) or "feature_extractor_type" not in read_settings(folder, EXTRACTOR):
        raise InputError(f"{folder} lacks what its card was made from.")
    return str(make_card(folder))


# A model as an output. Where it has no inventory, edits to its card show against a card made anew.
MODEL_WITH_CARD = replace(MODEL, original_card=_original_card)
