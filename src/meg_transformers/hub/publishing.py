"""Upload a model folder or a prepared data set: only the files that belong to it, in one commit, privately."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi
from huggingface_hub.errors import HfHubHTTPError, HFValidationError

from meg_transformers.errors import InputError, check_known, listing, warn
from meg_transformers.hub.cards import FIGURE, card_for_hub, make_dataset_card
from meg_transformers.hub.resources import LOADER, MANIFEST, SUMMARY, read_json, resolve_model, weights_digest
from meg_transformers.outputs import StrPath

logger = logging.getLogger(__name__)

# Lists of what may go, so that checkpoints, logs and whatever else lies in the folder stay at home.
_WEIGHTS = ("model*.safetensors", "model.safetensors.index.json")
_MODEL_FILES = (
    *_WEIGHTS,
    "config.json",
    "generation_config.json",
    "preprocessor_config.json",
    f"{LOADER}.py",
    SUMMARY,
    FIGURE,
)
_DATA_FILES = (
    MANIFEST,
    "dataset_dict.json",
    "preprocessor_config.json",
    "*/data-*.arrow",
    "*/state.json",
    "*/dataset_info.json",
)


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
        revision: A branch to commit to, which is created if need be.
        commit_message: Describes the commit.
        **commit_options: `commit_description`, `create_pr`, `parent_commit` and `run_as_future`, as for
            `huggingface_hub.create_commit`.

    Returns:
        The commit's `CommitInfo`.
    """
    check_known("option", commit_options, ["commit_description", "create_pr", "parent_commit", "run_as_future"])
    is_data = Path(folder, MANIFEST).expanduser().is_file()
    folder = Path(folder).expanduser() if is_data else resolve_model(folder)
    patterns, kind = (_DATA_FILES, "dataset") if is_data else (_MODEL_FILES, "model")
    files = {file.relative_to(folder).as_posix(): file for pattern in patterns for file in sorted(folder.glob(pattern))}
    if not is_data and not any(name.endswith(".safetensors") for name in files):
        raise InputError(f"{folder} holds no weights. Give the output of `train`, `convert` or `prepare`.")
    if "preprocessor_config.json" not in files:
        warn(
            "The model is of no use without its feature extractor. Push that too, or pass it along: "
            "as feature_extractor= to push_to_hub, or as processing_class= to Trainer."
        )
    scored = read_json(folder / SUMMARY).get("weights")
    if outdated := scored is not None and scored != weights_digest(folder):
        warn(f"The weights in {folder} have changed since its card was written, so a new card goes, without scores.")
        files = {name: file for name, file in files.items() if name not in (SUMMARY, FIGURE)}
    _announce_names(folder)
    api = HfApi(token=token)
    with _explained(repo_id):
        repo_id = open_repository(api, repo_id, kind, private)
        if revision is not None:
            api.create_branch(repo_id, branch=revision, repo_type=kind, exist_ok=True)
        card = (
            make_dataset_card(folder, repo_id, revision)
            if is_data
            else card_for_hub(folder, repo_id, revision, with_training=not outdated)
        )
        # An earlier upload's shards or scores would describe something that is no longer there.
        replaced = patterns if is_data else (*_WEIGHTS, SUMMARY, FIGURE)
        earlier = api.list_repo_files(repo_id, revision=revision, repo_type=kind)
        stale = [name for name in earlier if name not in files and any(map(Path(name).match, replaced))]
        operations: list[Any] = [CommitOperationAdd(name, file) for name, file in files.items()]
        operations += [CommitOperationAdd("README.md", card.encode()), *map(CommitOperationDelete, stale)]
        message = commit_message or f"Upload {kind}"
        return api.create_commit(
            repo_id, operations, commit_message=message, repo_type=kind, revision=revision, **commit_options
        )


def _announce_names(folder: Path) -> None:
    """Say which names go along. They may come from file names and annotations, and the user never typed them."""
    extractor, recordings = (
        read_json(folder / "preprocessor_config.json"),
        read_json(folder / MANIFEST).get("recordings", []),
    )
    names = {
        "subjects": [*extractor.get("subject_names", []), *(entry["subject"] for entry in recordings)],
        "conditions": [*extractor.get("condition_names", [])[1:], *(c for e in recordings for c in e["conditions"])],
        "words": read_json(folder / "config.json").get("vocabulary") or [],
    }
    for kind, found in names.items():
        if distinct := list(dict.fromkeys(filter(None, found))):
            logger.info(f"The upload names these {kind}: {listing(distinct)}.")


def open_repository(api: HfApi, repo_id: str, kind: str, private: bool | None) -> str:
    """Create a repository unless it exists, and give its full id. Refuse a public one that was not asked for."""
    with _explained(repo_id):
        repo_id = api.create_repo(repo_id, repo_type=kind, private=private is not False, exist_ok=True).repo_id
        if private is not False and not api.repo_info(repo_id, repo_type=kind).private:
            raise InputError(f"{repo_id} exists and is public. To upload there, pass --public (private=False).")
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
        if status in (401, 403):
            fix = "Log in with `hf auth login`, with a token that may write there."
            raise InputError(f"The Hub refused your token for {repo_id} ({status}). {fix}") from error
        fix = "Check the organisation's name." if status == 404 else "Try again later."
        raise InputError(
            f"The Hub did not take {repo_id} ({status}: {json.dumps(error.server_message)}). {fix}"
        ) from error
    # The HTTP library has exceptions of its own, which the client wraps in yet others.
    except Exception as error:
        raise InputError(
            f"The upload to {repo_id} failed ({type(error).__name__}: {error}). It is one commit, so the repository "
            "holds no half of it. Check your connection, and push again."
        ) from error
