"""What `transformers.Trainer` publishes when its model is one of ours.

Left alone, it would create a public repository, replace the card with a generic one, and upload logs and pickles. It
has no hook for any of these, so three of its methods are wrapped. With any other model they run unchanged.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import wrapt
from huggingface_hub import HfApi

from meg_transformers.errors import InputError, warn
from meg_transformers.hub.publishing import open_repository, push_to_hub
from meg_transformers.hub.wrappers import has_adapters, holds, unwrapped


def wrap_trainer(trainer_class: type, our_models: type, our_extractors: type) -> None:
    """Make every trainer whose model is one of `our_models`, however wrapped, publish as `push_to_hub` does.

    A module of the user's own that holds one, or comes with one of `our_extractors`, goes as `Trainer` sends it, but
    privately.
    """

    def open_repo(stock: Callable[..., Any], trainer: Any, args: Any, kwargs: Any) -> Any:
        ours = holds(trainer.model, our_models) or isinstance(trainer.processing_class, our_extractors)
        return _open(trainer, *args, **kwargs) if ours else stock(*args, **kwargs)

    def choosing(replacement: Callable[..., Any]) -> Callable[..., Any]:
        def call(stock: Callable[..., Any], trainer: Any, args: Any, kwargs: Any) -> Any:
            model = unwrapped(trainer.model, our_models)
            return stock(*args, **kwargs) if model is None else replacement(trainer, model, *args, **kwargs)

        return call

    wrapt.wrap_function_wrapper(trainer_class, "init_hf_repo", open_repo)
    wrapt.wrap_function_wrapper(trainer_class, "push_to_hub", choosing(_push))
    wrapt.wrap_function_wrapper(trainer_class, "_push_from_checkpoint", choosing(_push_checkpoint))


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


def _open(trainer: Any, token: str | None = None, private: bool | None = None) -> None:
    if trainer.is_world_process_zero():
        arguments = trainer.args
        private = arguments.hub_private_repo if private is None else private
        api = HfApi(token=token or arguments.hub_token)
        trainer.hub_model_id = open_repository(api, _repo_id(arguments), "model", private)
        trainer.push_in_progress = None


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
    trainer.save_model(_internal_call=True)
    options = {"token": token, "revision": revision, "private": private, "run_as_future": not blocking}
    return _push_saved(trainer, model, trainer.args.output_dir, commit_message, **options)


def _push_checkpoint(trainer: Any, model: Any, checkpoint_folder: str) -> None:
    if trainer.args.hub_strategy != "end":
        try:
            _push_saved(trainer, model, checkpoint_folder, f"Training in progress, step {trainer.state.global_step}")
        except InputError as error:  # no reason to lose a long run
            warn(str(error))
