"""What all configs and models share."""

from pathlib import Path
from typing import Any, ClassVar

from huggingface_hub.dataclasses import strict
from transformers import PreTrainedConfig, PreTrainedModel

from meg_transformers.errors import InputError, check_format
from meg_transformers.models.architecture import ARCHITECTURES

MODEL_FORMAT = 1
LOADER = "load_meg_transformers"


class InstalledCode:
    """Keeps `transformers` from copying our source into a model folder after a load with `trust_remote_code`."""

    @classmethod
    def register_for_auto_class(cls, auto_class: Any = None) -> None:
        """Do nothing: the classes always come from the installed package."""


@strict
class MEGConfig(InstalledCode, PreTrainedConfig):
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


class MEGPreTrainedModel(InstalledCode, PreTrainedModel):
    """The base of all models.

    Attributes:
        task: The name of the modules in `training/` and `evaluation/` that handle the model.
    """

    task: ClassVar[str]
    # Otherwise Trainer takes the loss to be normalised over accumulated batches, and doubles it.
    accepts_loss_kwargs = False
