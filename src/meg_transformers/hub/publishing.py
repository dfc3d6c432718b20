"""Upload a model folder or a prepared data set: only the files that belong to it, in one commit, privately."""

import json
import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi
from huggingface_hub.errors import EntryNotFoundError, HfHubHTTPError, HFValidationError, RevisionNotFoundError

from meg_transformers.errors import InputError, check_known, listing, warn
from meg_transformers.hub.cards import MODEL_WITH_CARD, card_for_hub, make_card, make_dataset_card
from meg_transformers.hub.pairing import SizedExtractor, check_fit
from meg_transformers.hub.resources import resolve_model
from meg_transformers.storage import StrPath, matching
from meg_transformers.storage.edits import merge_edits, read_card
from meg_transformers.storage.layout import (
    ALL_SUBJECTS,
    CONFIG,
    DATA_FILES,
    EXTRACTOR,
    FIGURE,
    GENERATION,
    MANIFEST,
    MODEL_FILES,
    PREPARED,
    TRAINING,
    WEIGHTS,
    weight_files,
)
from meg_transformers.storage.model_folder import (
    changed_since_scored,
    check_readable,
    read_record,
    read_settings,
)
from meg_transformers.storage.ownership import CARD, check_unchanged
from meg_transformers.storage.records import Manifest
from meg_transformers.storage.results import original_card

logger = logging.getLogger(__name__)


def push_to_hub(
    folder: StrPath,
    repo_id: str,
    *,
    private: bool | None = None,
    token: str | bool | None = None,
    revision: str | None = None,
    commit_message: str | None = None,
    **commit_options: Any,
) -> Any:
    """Publish a model folder, with its card, or a prepared data set.

    Args:
        folder: What `train`, `convert` or `prepare` wrote.
        repo_id: `org/name`. The repository is created if it does not exist.
        private: Only `False` allows a public repository, new or existing.
        token: A Hub token with write access. By default the one from `hf auth login`.
        revision: A branch to commit to, which is created if need be; or a pull request, as `refs/pr/1`.
        commit_message: Describes the commit.
        **commit_options: `commit_description`, `create_pr`, `parent_commit` and `run_as_future`, as for
            `huggingface_hub.create_commit`.

    Returns:
        The commit's `CommitInfo`.

    Example:
        ```python
        meg_transformers.push_to_hub("model", "my-lab/my-model")  # a private repository
        ```
    """
    check_known("option", commit_options, ["commit_description", "create_pr", "parent_commit", "run_as_future"])
    is_data = Path(folder, MANIFEST).expanduser().is_file()
    folder = Path(folder).expanduser() if is_data else resolve_model(folder)
    kind = "dataset" if is_data else "model"
    # Only what belongs to the result goes, so that checkpoints, logs and whatever else lies there stay at home.
    paths, scored = (_data_files(folder), False) if is_data else _model_files(folder)
    files: dict[str, Path | bytes] = {file.relative_to(folder).as_posix(): file for file in paths}
    if not is_data and not scored and ((record := read_record(folder)).seen or record.sources):
        files[TRAINING] = record.without_scores().to_bytes()
    _announce_names(folder)
    api = HfApi(token=token)
    with _explained(repo_id):
        repo_id = open_repository(api, repo_id, kind, private)
        if revision is not None and not revision.startswith("refs/"):  # such as a pull request, which is no branch
            api.create_branch(repo_id, branch=revision, repo_type=kind, exist_ok=True)
        if not is_data and EXTRACTOR not in files:
            check_joins(api, repo_id, revision, config=read_settings(folder))
        card = (
            make_dataset_card(folder, repo_id, revision)
            if is_data
            else card_for_hub(_card_text(folder, scored), repo_id, revision)
        )
        # An earlier upload's shards or scores would describe something that is no longer there.
        replaced = DATA_FILES if is_data else (*WEIGHTS, GENERATION, TRAINING, FIGURE)
        earlier = api.list_repo_files(repo_id, revision=revision, repo_type=kind)
        stale = [name for name in earlier if name not in files and any(fnmatchcase(name, form) for form in replaced)]
        operations: list[Any] = [CommitOperationAdd(name, file) for name, file in files.items()]
        operations += [CommitOperationAdd(CARD, card.encode()), *map(CommitOperationDelete, stale)]
        message = commit_message or f"Upload {kind}"
        return api.create_commit(
            repo_id, operations, commit_message=message, repo_type=kind, revision=revision, **commit_options
        )


def _data_files(folder: Path) -> list[Path]:
    check_readable(files := matching(folder, DATA_FILES))
    check_unchanged(folder, PREPARED)
    return files


def _model_files(folder: Path) -> tuple[list[Path], bool]:
    """Check that a model loads. Give its files, and whether its scores are those of these files."""
    from transformers import AutoModel

    if not (weights := weight_files(folder)):
        raise InputError(f"{folder} holds no weights. Give the output of `train`, `convert` or `prepare`.")
    check_readable(files := [*weights, *matching(folder, set(MODEL_FILES) - set(WEIGHTS))])
    if not {"format_version", "model_type"} <= read_settings(folder).keys():
        raise InputError(f"{folder / CONFIG} is damaged, or is not that of a model of this package. Copy it again.")
    config = AutoModel.from_pretrained(folder).config.to_dict()
    if (folder / EXTRACTOR).is_file():
        check_fit(config, _extractor_in(folder), f"In {folder}")
    else:
        warn(
            "The model is of no use without its feature extractor. Push that too, or pass it along: "
            "as feature_extractor= to push_to_hub, or as processing_class= to Trainer."
        )
    if changed := changed_since_scored(folder):
        warn(f"The {changed[0]} in {folder} changed after its scores were measured, so it goes without them.")
        files = [file for file in files if file.name not in (TRAINING, FIGURE)]
    return files, not changed


def _card_text(folder: Path, scored: bool) -> str:
    """Return the folder's card. One that must lose its scores is made anew, and keeps what the user added."""
    if not (folder / CARD).is_file():
        return str(make_card(folder, scored))
    if scored:
        return read_card(folder / CARD)
    original = original_card(folder, CARD, MODEL_WITH_CARD) or ""
    return merge_edits(original, read_card(folder / CARD), str(make_card(folder, with_training=False)))


def _extractor_in(folder: Path) -> SizedExtractor:
    from transformers import AutoFeatureExtractor

    return AutoFeatureExtractor.from_pretrained(folder)


def check_joins(
    api: HfApi,
    repo_id: str,
    revision: str | None,
    config: Mapping[str, object] | None = None,
    extractor: SizedExtractor | None = None,
) -> None:
    """Refuse to upload a config or a feature extractor alone, if the repository has a counterpart that it misfits."""
    try:
        other = Path(api.hf_hub_download(repo_id, EXTRACTOR if extractor is None else CONFIG, revision=revision))
    except (EntryNotFoundError, RevisionNotFoundError):
        return
    check_fit(
        config or read_settings(other.parent),
        extractor or _extractor_in(other.parent),
        f"In {repo_id}, after this upload",
    )
    if extractor is not None and api.file_exists(repo_id, TRAINING, revision=revision):
        warn(f"The scores in {repo_id} are of its earlier feature extractor. To drop them, push the whole model.")


def _announce_names(folder: Path) -> None:
    """Say which names go along. They may come from file names and annotations, and the user never typed them."""
    extractor = read_settings(folder, EXTRACTOR)
    recordings = Manifest.read(folder).recordings if (folder / MANIFEST).is_file() else []
    cleaned = [name for name in extractor.get("ica") or () if name != ALL_SUBJECTS]
    fitted = [entry["name"] for entry in read_settings(folder).get("subject_fits") or ()]
    names = {
        "subjects": [*extractor.get("subject_names", []), *(entry.subject for entry in recordings), *cleaned, *fitted],
        "conditions": [*extractor.get("condition_names", [])[1:], *(c for e in recordings for c in e.conditions)],
        "classes": extractor.get("label_names") or [],
        "covariates": extractor.get("covariates") or [],
        "words": read_settings(folder).get("vocabulary") or [],
    }
    for kind, listed in names.items():
        if distinct := list(dict.fromkeys(filter(None, listed))):
            logger.info(
                f"The upload names these {kind}: {listing(distinct, len(distinct) if kind != 'words' else 20)}."
            )


def open_repository(api: HfApi, repo_id: str, kind: str, private: bool | None) -> str:
    """Create a repository unless it exists, and give its full id. Refuse a public one that was not asked for."""
    with _explained(repo_id):
        repo_id = api.create_repo(repo_id, repo_type=kind, private=private is not False, exist_ok=True).repo_id
        is_private = api.repo_info(repo_id, repo_type=kind).private
    if private is not False and not is_private:
        raise InputError(f"{repo_id} exists and is public. To upload there, pass --public (private=False).")
    if private is False and is_private:
        warn(f"{repo_id} exists and stays private, with its history. To make all that public, use its settings page.")
    return repo_id


@contextmanager
def _explained(repo_id: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except HFValidationError as error:
        raise InputError(
            f"{repo_id!r} is not a repository id. It looks like org/name, in letters, digits, - and _."
        ) from error
    except HfHubHTTPError as error:
        status = error.response.status_code
        reason = json.dumps(error.server_message)
        if status == 401 or (status == 403 and not re.search("(?i)limit|quota|storage", reason)):
            fix = "Log in with `hf auth login`, with a token that may write there."
            raise InputError(f"The Hub refused your token for {repo_id} ({status}: {reason}). {fix}") from error
        fix = (
            "Free some space there, or raise the limit."
            if status == 403
            else "Check the organisation's name."
            if status == 404
            else "Try again later."
        )
        raise InputError(f"The Hub did not take {repo_id} ({status}: {reason}). {fix}") from error
    # The HTTP library has exceptions of its own, which the client wraps in yet others.
    except Exception as error:
        raise InputError(
            f"The upload to {repo_id} failed ({type(error).__name__}: {error}). It is one commit, so the repository "
            "holds no half of it. Check your connection, and push again."
        ) from error
