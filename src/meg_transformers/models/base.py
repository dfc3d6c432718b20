"""What all configs and models share."""

import filecmp
import shutil
import tempfile
from pathlib import Path
from typing import Any, ClassVar

from huggingface_hub import HfApi
from huggingface_hub.dataclasses import strict
from transformers import PreTrainedConfig, PreTrainedModel

from meg_transformers.errors import InputError, check_format
from meg_transformers.hub.cards import FIGURE
from meg_transformers.hub.publishing import open_repository, push_to_hub
from meg_transformers.hub.resources import LOADER, SUMMARY, resolve_model
from meg_transformers.models.architecture import ARCHITECTURES

MODEL_FORMAT = 1


class HubBehaviour:
    """Private repositories by default, and no copies of our source in what is saved."""

    @classmethod
    def register_for_auto_class(cls, auto_class: Any = None) -> None:
        """Do nothing: after a load with `trust_remote_code` the classes still come from the installed package."""

    def save_pretrained(self, save_directory: Any, *args: Any, **kwargs: Any) -> Any:
        """Save into a folder. With `push_to_hub=True` a new repository is private unless `private=False`."""
        if kwargs.get("push_to_hub") and kwargs.get("private") is None:
            kwargs["private"] = True
        return super().save_pretrained(save_directory, *args, **kwargs)  # type: ignore[misc]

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
            Path(save_directory, f"{LOADER}.py").write_text(
                f"# The code is in the meg-transformers package.\nfrom meg_transformers import {names}  # noqa\n"
            )
        super().save_pretrained(save_directory, *args, **kwargs)


class MEGPreTrainedModel(HubBehaviour, PreTrainedModel):
    """The base of all models.

    Attributes:
        task: The name of the modules in `training/` and `evaluation/` that handle the model.
    """

    task: ClassVar[str]
    # Otherwise Trainer takes the loss to be normalised over accumulated batches, and doubles it.
    accepts_loss_kwargs = False

    def push_to_hub(self, repo_id: str, *, feature_extractor: Any = None, **kwargs: Any) -> Any:
        """Upload the weights, the config and a card; the other arguments are those of `meg_transformers.push_to_hub`.

        The feature extractor goes too: the one given, or else the one of the folder that the model came from. That
        folder's scores go only if the weights are still the same.
        """
        kwargs.pop("tags", None)
        source = resolve_model(self.name_or_path) if self.name_or_path else None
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
