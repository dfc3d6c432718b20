"""How configs, models, feature extractors and pipelines are saved and pushed."""

from pathlib import Path
from typing import Any

import torch
from huggingface_hub import HfApi
from safetensors import SafetensorError
from transformers import PreTrainedConfig

from meg_transformers.hub.publishing import check_joins, open_repository
from meg_transformers.models.architecture import ARCHITECTURES
from meg_transformers.storage import StrPath
from meg_transformers.storage.layout import WEIGHTS, saved_parts
from meg_transformers.storage.results import updating

_UPLOAD_OPTIONS = ("private", "token", "revision", "commit_message", "commit_description", "create_pr")


class HubBehaviour:
    """Private repositories by default, and no copies of our source in what is saved."""

    @classmethod
    def register_for_auto_class(cls, auto_class: Any = None) -> None:
        """Do nothing: after a load with `trust_remote_code` the classes still come from the installed package."""

    def save_pretrained(self, save_directory: StrPath, *args: Any, **kwargs: Any) -> Any:
        """Save into a folder, all files or none, replacing only files of ours.

        `push_to_hub=True` then calls `push_to_hub`, with `repo_id` or the folder's name.
        """
        push, repo_id = kwargs.pop("push_to_hub", False), kwargs.pop("repo_id", None)
        options = {name: kwargs.pop(name) for name in _UPLOAD_OPTIONS if push and name in kwargs}
        shared = torch.distributed.is_available() and torch.distributed.is_initialized()
        try:
            with updating(save_directory, saved_parts(ARCHITECTURES), WEIGHTS, shared) as folder:
                saved = self._save_files(folder, *args, **kwargs)
                self._add_record(folder, Path(save_directory).expanduser())
        except SafetensorError as error:
            raise OSError(f"Cannot write {save_directory} ({error}); the disk may be full") from error
        if push and kwargs.get("is_main_process", True):
            self.push_to_hub(repo_id or Path(save_directory).absolute().name, **options)
        return saved and [str(Path(save_directory, Path(file).name)) for file in saved]

    def _save_files(self, folder: Path, *args: Any, **kwargs: Any) -> list[str] | None:
        return super().save_pretrained(str(folder), *args, **kwargs)  # type: ignore[misc]

    def _add_record(self, folder: Path, destination: Path) -> None:
        """Add to the saved files what a model knows of its training data."""

    def push_to_hub(self, repo_id: str, *, private: bool | None = None, **kwargs: Any) -> Any:
        """Upload this part alone. Only `private=False` allows a public repository."""
        api = HfApi(token=kwargs.get("token"))
        repo_id = open_repository(api, repo_id, "model", private)
        part: dict[str, Any] = {"config": self.to_dict()} if isinstance(self, PreTrainedConfig) else {"extractor": self}
        check_joins(api, repo_id, kwargs.get("revision"), **part)
        return super().push_to_hub(repo_id, **kwargs)  # type: ignore[misc]
