"""What all configs and models share."""

import filecmp
import shutil
import tempfile
from pathlib import Path
from typing import Any, ClassVar

from huggingface_hub import HfApi
from huggingface_hub.dataclasses import strict
from transformers import PreTrainedConfig, PreTrainedModel

from meg_transformers import __version__
from meg_transformers.errors import InputError, check_format
from meg_transformers.hub.cards import FIGURE
from meg_transformers.hub.publishing import open_repository, push_to_hub
from meg_transformers.hub.resources import LOADER, SUMMARY, resolve_model
from meg_transformers.models.architecture import ARCHITECTURES

MODEL_FORMAT = 1
_UPLOAD_OPTIONS = ("private", "token", "revision", "commit_message", "commit_description", "create_pr")
_LOADER_TEXT = """\
# The code is in the meg-transformers package.
try:
    from meg_transformers import {names}  # noqa
except ImportError as error:
    raise ImportError("This model needs meg-transformers {version} or later. Install or upgrade it.") from error
"""


class HubBehaviour:
    """Private repositories by default, and no copies of our source in what is saved."""

    @classmethod
    def register_for_auto_class(cls, auto_class: Any = None) -> None:
        """Do nothing: after a load with `trust_remote_code` the classes still come from the installed package."""

    def save_pretrained(self, save_directory: Any, *args: Any, **kwargs: Any) -> Any:
        """Save into a folder. `push_to_hub=True` then calls `push_to_hub`, with `repo_id` or the folder's name."""
        if not kwargs.pop("push_to_hub", False):
            return super().save_pretrained(save_directory, *args, **kwargs)  # type: ignore[misc]
        repo_id = kwargs.pop("repo_id", None) or Path(save_directory).absolute().name
        options = {name: kwargs.pop(name) for name in _UPLOAD_OPTIONS if name in kwargs}
        saved = super().save_pretrained(save_directory, *args, **kwargs)  # type: ignore[misc]
        if kwargs.get("is_main_process", True):
            self.push_to_hub(repo_id, **options)
        return saved

    def push_to_hub(self, repo_id: str, *, private: bool | None = None, **kwargs: Any) -> Any:
        """Upload this part alone. Only `private=False` allows a public repository."""
        repo_id = open_repository(HfApi(token=kwargs.get("token")), repo_id, "model", private)
        return super().push_to_hub(repo_id, **kwargs)  # type: ignore[misc]


@strict
class MEGConfig(HubBehaviour, PreTrainedConfig):
    """The base of all configs.

    Args:
        format_version: The version of the model folder's format.
    """

    format_version: int = MODEL_FORMAT

    def __post_init__(self, **kwargs: Any) -> None:
        check_format(self.format_version, MODEL_FORMAT, "This model")
        super().__post_init__(**kwargs)

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        """Build a config. A later format is refused first, since its fields may not pass today's checks."""
        check_format(config_dict.get("format_version", MODEL_FORMAT), MODEL_FORMAT, "This model")
        return super().from_dict(config_dict, **kwargs)

    def require_positive(self, *names: str) -> None:
        """Refuse sizes below 1."""
        for name in names:
            if getattr(self, name) < 1:
                raise InputError(f"{name} must be at least 1, got {getattr(self, name)}.")

    def save_pretrained(self, save_directory: Any, *args: Any, **kwargs: Any) -> None:
        """Save the config, with the small module that lets `trust_remote_code=True` find the installed package."""
        if (architecture := ARCHITECTURES.get(self.model_type)) is not None:
            classes = {"AutoConfig": architecture.config, "AutoModel": architecture.model_class(self)}
            self.auto_map = {auto: f"{LOADER}.{found.__name__}" for auto, found in classes.items()}
            names = ", ".join(found.__name__ for found in (*classes.values(), architecture.feature_extractor))
            Path(save_directory).mkdir(parents=True, exist_ok=True)
            Path(save_directory, f"{LOADER}.py").write_text(_LOADER_TEXT.format(names=names, version=__version__))
        super().save_pretrained(save_directory, *args, **kwargs)


class MEGPreTrainedModel(HubBehaviour, PreTrainedModel):
    """The base of all models.

    Attributes:
        task: The name of the modules in `training/` and `evaluation/` that handle the model.
        shardable: False if its forward pass sets parameters, which FSDP would undo.
    """

    task: ClassVar[str]
    shardable: ClassVar[bool] = True
    _revision: str | None = None  # of the repository that it was loaded from
    # Otherwise Trainer takes the loss to be normalised over accumulated batches, and doubles it.
    accepts_loss_kwargs = False

    @classmethod
    def from_pretrained(cls, *args: Any, **kwargs: Any) -> Any:
        """Load as any model does, and remember the revision, whose feature extractor `push_to_hub` takes along."""
        loaded, revision = super().from_pretrained(*args, **kwargs), kwargs.get("revision")
        (loaded[0] if isinstance(loaded, tuple) else loaded)._revision = getattr(revision, "resolved", revision)
        return loaded

    def get_input_embeddings(self) -> Any:
        """Give `None`, where `transformers` would raise: most models have no one table, and FSDP asks for it."""

    def push_to_hub(self, repo_id: str, *, feature_extractor: Any = None, **kwargs: Any) -> Any:
        """Upload the weights, the config and a card; the other arguments are those of `meg_transformers.push_to_hub`.

        The feature extractor goes too: the one given, or else the one of the folder that the model came from. That
        folder's scores go only if the weights are still the same.
        """
        for unused in ("tags", "safe_serialization"):
            kwargs.pop(unused, None)
        source = self._source()
        with tempfile.TemporaryDirectory() as scratch:
            self.save_pretrained(scratch, max_shard_size=kwargs.pop("max_shard_size", "50GB"))
            if source is not None:
                unchanged = filecmp.cmpfiles(source, scratch, ["model.safetensors"], shallow=False)[0]
                for name in ("preprocessor_config.json", *((SUMMARY, FIGURE, "README.md") if unchanged else ())):
                    if (source / name).is_file():
                        shutil.copy(source / name, scratch)
            if feature_extractor is not None:
                feature_extractor.save_pretrained(scratch)
            return push_to_hub(scratch, repo_id, **kwargs)

    def _source(self) -> Path | None:
        """Give the folder that the model was loaded from, if it can still be had."""
        name = self.name_or_path
        if name and self._revision and not Path(name).exists():
            name = f"{name}@{self._revision}"
        try:
            return resolve_model(name) if name else None
        except InputError:
            return None
