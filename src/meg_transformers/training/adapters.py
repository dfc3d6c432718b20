"""Train with LoRA, or any other of peft's adapters, and end with an ordinary model."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from torch import nn

from meg_transformers.errors import InputError, listing
from meg_transformers.hub.unwrapping import has_adapters, unwrapped, with_adapters_merged
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.training.recipe import Recipe
from meg_transformers.training.task import Names

if TYPE_CHECKING:
    from peft import PeftConfig


@dataclass
class Adapters:
    """A run's adapters.

    Attributes:
        config: peft's settings. Without `target_modules`, the model's `lora_targets` are taken.

    References:
        Hu et al. (2022). LoRA: Low-Rank Adaptation of Large Language Models.
    """

    config: "PeftConfig"
    _trainable: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, recipe: Recipe, config: "PeftConfig | None") -> "Adapters | None":
        """Return those that `config`, or else the setting `lora_rank`, asks for. Refuse what they cannot train."""
        if not (rank := recipe.arguments.get("lora_rank") or 0) and config is None:
            return None
        try:
            import peft
        except ImportError as error:
            raise InputError("LoRA needs peft. Install it: pip install 'meg-transformers[peft]'.") from error
        config = config or peft.LoraConfig(r=rank, lora_alpha=2 * rank)
        if not isinstance(config, peft.PeftConfig) or config.is_prompt_learning:
            raise InputError(f"peft_config must be of adapters, such as peft.LoraConfig(r=4); got {config!r}.")
        if not (recipe.trained or recipe.models_named(Names.PARENT)):
            raise InputError("Adapters change a trained model, and a preset has only random weights. Train it first.")
        if recipe.trained and not recipe.trained_model().lora_targets():
            raise InputError(f"A {recipe.model_class.__name__} has no layer to adapt. Train it without adapters.")
        return cls(config)

    def describe(self) -> dict[str, str]:
        """Return the settings as text that is the same in every process."""
        settings = {
            name: sorted(value) if isinstance(value, set) else value for name, value in self.config.to_dict().items()
        }
        return {name: str(value) for name, value in settings.items() if value and name != "peft_version"}

    def add(self, model: MEGPreTrainedModel, new_parts: Sequence[nn.Module]) -> None:
        """Freeze the model in place, but for the adapters and the `new_parts`, which have nothing to keep."""
        from peft import inject_adapter_in_model

        self._trainable = {name for name, value in model.named_parameters() if value.requires_grad}
        new = [value for part in new_parts for value in part.parameters() if value.requires_grad]
        inside = {layer for part in new_parts for layer in part.modules()}
        config = copy.deepcopy(self.config)
        config.target_modules = config.target_modules or [
            name for name in model.lora_targets() if model.get_submodule(name) not in inside
        ]
        try:
            inject_adapter_in_model(config, model)
        except ValueError as error:
            raise InputError(f"peft cannot adapt this model ({error}). See model.lora_targets().") from error
        for value in new:
            value.requires_grad_(True)

    def merged(self, model: MEGPreTrainedModel) -> MEGPreTrainedModel:
        """Return the model with the adapters in its weights, and as trainable as before."""
        model = with_adapters_merged(model)
        for name, value in model.named_parameters():
            value.requires_grad_(name in self._trainable)
        return model


def what_stays(given: object, recipe: Recipe, config: "PeftConfig | None") -> tuple[set[str], "PeftConfig | None"]:
    """Return the parameters that the user has frozen in a model object, and the adapters to train.

    A model that peft has wrapped is trained with its own adapters' settings, unless there are others.
    """
    if (model := unwrapped(given, MEGPreTrainedModel)) is None:
        return set(), config
    if has_adapters(model):
        wrapped_with = next(iter(getattr(model, "peft_config", {}).values()), None)
        if config is None and wrapped_with is not None and not recipe.arguments.get("lora_rank"):
            config = replace(wrapped_with, modules_to_save=None, task_type=None, inference_mode=False)
        return set(), config
    always = {value for part in model.frozen_parts() for value in part.parameters()}
    frozen = {name for name, value in model.named_parameters() if not (value.requires_grad or value in always)}
    if solved := [name for name in model.solved_parameters() if name in frozen]:
        raise InputError(
            f"{listing(solved, 3)} cannot stay frozen, since train solves them anew for the data. Set their "
            "requires_grad to True, or use a plain Trainer."
        )
    if frozen and not any(value.requires_grad for value in model.parameters()):
        raise InputError("Every parameter of the model is frozen, so there is nothing to train. Unfreeze some.")
    return frozen, config
