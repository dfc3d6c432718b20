"""What a `Trainer` publishes when its model is one of ours.

Left alone, it would create a public repository, replace the card with a generic one, and upload logs and pickles.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from huggingface_hub import HfApi

from meg_transformers.errors import InputError, warn
from meg_transformers.hub.publishing import open_repository, push_to_hub
from meg_transformers.hub.unwrapping import has_adapters, holds, unwrapped
from meg_transformers.transformers_private import PushesCheckpoints, save_without_pushing


class PrivatePublishing(PushesCheckpoints):
    """A mixin that makes a `Trainer` of one of `our_models`, however wrapped, publish as `push_to_hub` does.

    A module of the user's own that holds one, or comes with one of `our_extractors`, goes as `Trainer` sends it, but
    privately. Anything else is left to `Trainer`.
    """

    our_models: ClassVar[type]
    our_extractors: ClassVar[type]

    def init_hf_repo(self: Any, token: str | None = None, private: bool | None = None) -> None:
        """Create the repository, which is private unless the arguments say otherwise."""
        if not (holds(self.model, self.our_models) or isinstance(self.processing_class, self.our_extractors)):
            options: dict[str, object] = {"token": token} | ({} if private is None else {"private": private})
            super().init_hf_repo(**options)  # type: ignore[misc]
        elif self.is_world_process_zero():
            private = self.args.hub_private_repo if private is None else private
            api = HfApi(token=token or self.args.hub_token)
            self.hub_model_id, self.push_in_progress = open_repository(api, _repo_id(self.args), "model", private), None

    def push_to_hub(self: Any, *args: Any, **kwargs: Any) -> Any:
        """Save the model, and upload it with its card and its feature extractor."""
        if (model := unwrapped(self.model, self.our_models)) is None:
            return super().push_to_hub(*args, **kwargs)  # type: ignore[misc]
        return _push(self, model, *args, **kwargs)

    def push_checkpoint(self: Any, folder: str) -> bool:
        if (model := unwrapped(self.model, self.our_models)) is not None and self.args.hub_strategy != "end":
            try:
                _push_saved(self, model, folder, f"Training in progress, step {self.state.global_step}")
            except InputError as error:  # no reason to lose a long run
                warn(str(error))
        return model is not None


def _push(
    trainer: Any,
    model: Any,
    commit_message: str | None = "End of training",
    blocking: bool = True,
    token: str | None = None,
    revision: str | None = None,
    private: bool | None = None,
    **generic_card: Any,
) -> Any:
    trainer.callback_handler.on_push_begin(trainer.args, trainer.state, trainer.control)
    save_without_pushing(trainer)
    options = {"token": token, "revision": revision, "private": private, "run_as_future": not blocking}
    return _push_saved(trainer, model, trainer.args.output_dir, commit_message, **options)


def push_folder(arguments: Any, folder: Path, commit_message: str | None, **options: Any) -> Any:
    """Upload a model folder, from one process, to the repository that `TrainingArguments` name."""
    return _upload(partial(push_to_hub, folder), arguments, commit_message, **options)


def _upload(push: Callable[..., Any], arguments: Any, commit_message: str | None, **options: Any) -> Any:
    if arguments.process_index > 0:
        return None
    defaults = {"token": arguments.hub_token, "revision": arguments.hub_revision, "private": arguments.hub_private_repo}
    given = {name: value for name, value in options.items() if value is not None}
    return push(_repo_id(arguments), commit_message=commit_message, **defaults | given)


def _push_saved(trainer: Any, model: Any, folder: str, commit_message: str | None, **options: Any) -> Any:
    """Upload the folder, or the model itself where the folder would not do."""
    # Trainer saves adapters alone, a wrapper's weights under other names, and no extractor that it was not given.
    unfit = model is not trainer.model or (trainer.processing_class is None and model.has_feature_extractor)
    if not has_adapters(model) and (trainer.is_fsdp_enabled or not unfit):
        return push_folder(trainer.args, Path(folder), commit_message, **options)
    push = partial(model.push_to_hub, feature_extractor=trainer.processing_class)
    return _upload(push, trainer.args, commit_message, **options)


def _repo_id(arguments: Any) -> str:
    return str(arguments.hub_model_id or Path(arguments.output_dir).absolute().name)
