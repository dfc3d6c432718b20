"""Model cards, filled from the files of a model folder."""

import json
import re
from pathlib import Path
from typing import Any

import jinja2
from huggingface_hub import ModelCard, ModelCardData

from meg_transformers import __version__
from meg_transformers.hub.resources import SUMMARY, read_json, resource

FIGURE = "training.png"


def make_card(folder: Path, repo_id: str | None = None) -> ModelCard:
    """Fill the architecture's template from the folder's config, feature extractor and training summary."""
    config, summary = read_json(folder / "config.json"), read_json(folder / SUMMARY)
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(resource("model_cards")), trim_blocks=True, lstrip_blocks=True
    )
    templates.filters |= {"text": _text, "literal": _literal}
    body = templates.get_template(f"{config['model_type']}.md").render(
        model_id=repo_id or folder.name,
        config=config,
        extractor=read_json(folder / "preprocessor_config.json"),
        summary=summary,
        figure=FIGURE if (folder / FIGURE).exists() else None,
        version=__version__,
    )
    tags = ["meg", "neuroscience", "meg-transformers", config["model_type"]]
    return ModelCard(f"---\n{ModelCardData(library_name='transformers', tags=tags).to_yaml()}\n---\n\n{body}\n")


def _text(value: Any) -> str:
    """Keep a user's label as text in Markdown, tables included."""
    return re.sub(r"[^\w .,/-]|_", lambda found: f"&#{ord(found[0])};", str(value))


def _literal(value: Any) -> str:
    """Write a user's label as a Python string that cannot end its code block."""
    return json.dumps(str(value), ensure_ascii=False).replace("`", r"\x60")
