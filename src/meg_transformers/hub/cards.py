"""Model cards, filled from the files of a model folder."""

import json
import re
from pathlib import Path
from typing import Any

import jinja2
from huggingface_hub import DatasetCardData, ModelCard, ModelCardData

from meg_transformers import __version__
from meg_transformers.hub.resources import MANIFEST, SUMMARY, read_json, resource

FIGURE = "training.png"
_TAGS = ("meg", "neuroscience", "meg-transformers")


def make_card(folder: Path) -> ModelCard:
    """Fill the architecture's template from the folder's config, feature extractor and training summary.

    Its snippet runs inside the folder, whatever that is called.
    """
    config = read_json(folder / "config.json")
    figure = FIGURE if (folder / FIGURE).exists() else None
    body = _render(
        config["model_type"], folder, model_id=".", config=config, summary=read_json(folder / SUMMARY), figure=figure
    )
    metadata = ModelCardData(library_name="transformers", tags=[*_TAGS, config["model_type"]])
    return ModelCard(f"---\n{metadata.to_yaml()}\n---\n\n{body}\n")


def card_for_hub(folder: Path, repo_id: str) -> str:
    """Give the folder's card, with the user's changes to it, and with a snippet that names the repository."""
    card = folder / "README.md"
    text = card.read_text(encoding="utf-8") if card.is_file() else str(make_card(folder))
    return re.sub(r'(model=|from_pretrained\()"\."', lambda found: found[1] + _literal(repo_id), text)


def make_dataset_card(folder: Path, repo_id: str) -> str:
    """Describe a prepared data set."""
    body = _render("_prepared_data", folder, repo_id=repo_id, manifest=read_json(folder / MANIFEST))
    return f"---\n{DatasetCardData(tags=list(_TAGS), viewer=False).to_yaml()}\n---\n\n{body}\n"


def _render(template: str, folder: Path, **facts: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(resource("model_cards")), trim_blocks=True, lstrip_blocks=True
    )
    templates.filters |= {"text": _text, "literal": _literal}
    extractor = read_json(folder / "preprocessor_config.json")
    return templates.get_template(f"{template}.md").render(extractor=extractor, version=__version__, **facts)


def _text(value: Any) -> str:
    """Keep a user's label as text in Markdown, tables included."""
    return re.sub(r"[^\w .,/-]|_", lambda found: f"&#{ord(found[0])};", str(value))


def _literal(value: Any) -> str:
    """Write a user's label as a Python string that cannot end its code block."""
    return json.dumps(str(value), ensure_ascii=False).replace("`", r"\x60")
