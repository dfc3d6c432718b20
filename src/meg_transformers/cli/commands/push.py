from typing import Annotated

from typer import Argument, Option, echo


def push(
    model: Annotated[str, Argument(help="A model folder or a prepared data set.")],
    repo_id: Annotated[str, Argument(help="Where it goes on the Hub: org/name.")],
    public: Annotated[
        bool, Option("--public", help="Let anyone see it. By default the repository is private.")
    ] = False,
    revision: Annotated[str | None, Option(help="A branch to commit to.")] = None,
    message: Annotated[str | None, Option(help="The commit message.")] = None,
) -> None:
    """Publish to the Hugging Face Hub. Log in first with `hf auth login`."""
    from meg_transformers.hub.publishing import push_to_hub

    commit = push_to_hub(model, repo_id, private=not public, revision=revision, commit_message=message)
    echo(f"Uploaded {model}: {commit.commit_url}")
