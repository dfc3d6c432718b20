"""A model on the mock Hub: with a token of its own, offline, in a pull request, and beyond a quota."""

import json
import subprocess

import pytest
import warm
from mock_hub import TOKEN, Repository

SCRIPT = """
import json, shutil, sys, warnings, huggingface_hub, transformers, meg_transformers as mt
from meg_transformers.hub.resources import DEMO_MODEL, resolve_data
from meg_transformers.training.recipe import load_recipe

def outcome(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            call(*arguments, **options)
        except mt.InputError as error:
            return str(error)
    return " ".join(str(each.message) for each in caught)

token = {"token": sys.argv[1]}
mt.push_to_hub(DEMO_MODEL, "me/own", **token)
transformers.AutoModel.from_pretrained("me/own", **token).push_to_hub("me/own", **token)
results = {
    "public": outcome(mt.push_to_hub, DEMO_MODEL, "me/own", private=False, **token),
    "quota": outcome(mt.push_to_hub, DEMO_MODEL, "me/full", **token),
    "request": outcome(mt.push_to_hub, DEMO_MODEL, "me/reviewed", revision="refs/pr/1", **token),
    "data": sorted(path.name for path in resolve_data("hf://datasets/me/opm")[0].iterdir()),
}
mt.push_to_hub(DEMO_MODEL, "me/open", private=False, **token)
transformers.pipeline(model="me/open")
huggingface_hub.constants.HF_HUB_OFFLINE = True
recipe = load_recipe("me/open")
results["rates"] = [each.arguments["learning_rate"] for each in (recipe, load_recipe(DEMO_MODEL))]
(recipe.folder / "training.json").unlink()
results["partial"] = outcome(load_recipe, "me/open")
print(json.dumps(results))
"""


@pytest.fixture(scope="module")
def results(hub, tmp_path_factory):
    hub.repositories["model", "me/reviewed"] = reviewed = Repository(True)
    reviewed.branches["refs/pr/1"] = reviewed.branches["main"]
    hub.repositories["dataset", "me/opm"] = data = Repository(False)
    data.files().update({"sub-01_meg.bin": b"samples", "sub-01_channels.tsv": b"name"})
    environment = {
        name: x for name, x in hub.environment(tmp_path_factory.mktemp("home")).items() if name != "HF_TOKEN"
    }
    done = subprocess.run([warm.python(), "-c", SCRIPT, TOKEN], env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout.splitlines()[-1])


def test_pushing_back_a_model_that_was_loaded_with_a_token_deletes_nothing(hub, results):
    own = hub.repositories["model", "me/own"]
    assert len(own.commits) > 2 and all("training.json" in files for files in list(own.commits.values())[1:])


def test_a_pull_request_gets_the_commit(hub, results):
    reviewed = hub.repositories["model", "me/reviewed"]
    assert "config.json" in reviewed.files("refs/pr/1") and "config.json" not in reviewed.files()


def test_messages_give_the_true_reason(results):
    assert "storage limit" in results["quota"] and "token" not in results["quota"]
    assert "stays private" in results["public"]


def test_a_data_set_comes_with_its_bin_files(results):
    assert results["data"] == ["sub-01_channels.tsv", "sub-01_meg.bin"]


def test_a_cached_model_trains_offline_as_online_or_is_refused(results):
    assert results["rates"][0] == results["rates"][1] and "lacks training.json" in results["partial"]
