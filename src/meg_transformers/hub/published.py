"""The authors' checkpoints on the Hub, which are converted when they are first named."""

import importlib
import logging
from dataclasses import dataclass
from pathlib import Path

import filelock

from meg_transformers.errors import InputError, listing
from meg_transformers.storage import Output, StrPath
from meg_transformers.storage.layout import CONFIG, FORMAT
from meg_transformers.storage.model_folder import MODEL
from meg_transformers.storage.ownership import file_digest
from meg_transformers.storage.records import WeightSource

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Published:
    """Where an architecture's authors publish their weights, under the MIT licence.

    Attributes:
        repo_id: The repository on the Hub.
        files: The checkpoint's possible names there. The first that exists is fetched.
        copyright: The year and the holder, as the licence states them.
        converter: The module whose `convert(checkpoint, folder, source=...)` fills a model folder.
    """

    repo_id: str
    files: tuple[str, ...]
    copyright: str
    converter: str

    def source_of(self, checkpoint: StrPath, commit: str | None = None) -> WeightSource:
        """Describe a checkpoint that was fetched at a `commit` of the repository, or else given by the user."""
        file = Path(checkpoint).expanduser()
        return WeightSource(
            repo_id=commit and self.repo_id,
            commit=commit,
            file=commit and file.name,  # a user's own file name stays private
            sha256=file_digest(file),
            licence="MIT",
            copyright=self.copyright,
        )

    def folder(self, revision: str | None) -> Path:
        """Return the converted model in the cache, and fetch and convert it first if it is not there."""
        from huggingface_hub import cached_assets_path

        checkpoint = self._fetch(revision)
        commit = checkpoint.parent.name
        folder = cached_assets_path("meg-transformers", self.repo_id, f"format-{FORMAT}") / commit
        with filelock.FileLock(folder.with_suffix(".lock")):  # the processes of one launch all arrive here
            if not (folder / CONFIG).is_file():
                logger.info(f"Converting {checkpoint.name} of {self.repo_id}. This is done once.")
                with Output(folder, MODEL, overwrite=True).writing() as new:
                    convert = importlib.import_module(self.converter).convert
                    convert(checkpoint, new, source=self.source_of(checkpoint, commit))
        return folder

    def _fetch(self, revision: str | None) -> Path:
        from huggingface_hub import hf_hub_download
        from huggingface_hub.errors import EntryNotFoundError

        for file in self.files:
            try:
                return Path(hf_hub_download(self.repo_id, file, revision=revision))
            except Exception as error:  # the client raises its own errors and those of its HTTP library
                cause = error
                if not isinstance(error, EntryNotFoundError):
                    break
        raise InputError(
            f"The Hub does not give {listing(self.files)} of {self.repo_id} ({type(cause).__name__}), and the cache "
            "does not have it. Check your connection, or download the file and run `meg-transformers convert` on it."
        ) from cause


PUBLISHED: dict[str, Published] = {}  # by id in lower case; `register` fills it


def converted_folder(name: StrPath, revision: str | None = None) -> Path | None:
    """Return the model folder for the id of published weights, such as `pnpl/MEG-XL@main`; for other names `None`."""
    repo_id, _, named_revision = str(name).partition("@")
    if Path(name).exists():
        return None
    if repo_id.lower() == "braindecode/megxl-pretrained":
        raise InputError(f"{repo_id} lacks parts of MEG-XL, such as its output head. Use the authors' pnpl/MEG-XL.")
    published = PUBLISHED.get(repo_id.lower())
    return None if published is None else published.folder(named_revision or revision)
