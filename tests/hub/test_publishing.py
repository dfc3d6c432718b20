"""The real client against the mock. One process pushes and one loads, since each takes seconds to start."""

import json
import shutil
import subprocess

import pytest
import warm
from huggingface_hub import ModelCard
from small_data import QUICK, small_raw
from transformers import pipeline

import meg_transformers
from meg_transformers import InputError
from meg_transformers.models.loading import load_model

PUSH = """
import contextlib, copy, io, json, shutil, peft, torch, transformers, meg_transformers
from huggingface_hub import HfApi, PyTorchModelHubMixin
from meg_transformers.cli.main import main
from meg_transformers.data.store import PreparedData

def command(*arguments):
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        try:
            main(list(arguments))
        except SystemExit as stop:
            return stop.code, printed.getvalue()

def refusal(*arguments, by=meg_transformers.push_to_hub, **options):
    try:
        by(*arguments, **options)
    except meg_transformers.InputError as error:
        return str(error)

results = {
    "private": command("push", "model", "lab/private"),
    "public": command("push", "model", "lab/public", "--public"),
    "public again": command("push", "model", "lab/public"),
    "dropped": command("push", "model", "lab/dropped"),
    "missing": command("generate", "lab/missing", "--duration", "1", "--output", "a_raw.fif"),
    "token": refusal("model", "lab/other", token="hf_wrong"),
    "organisation": refusal("model", "nobody/model"),
    "name": refusal("model", "a/b/c"),
    "option": refusal("model", "lab/other", privat=True),
}
results["set"] = command("push", "set", "lab/set")
meg_transformers.push_to_hub(PreparedData("set"), "lab/set", revision="v1")

model = transformers.AutoModel.from_pretrained("model")
extractor = transformers.AutoFeatureExtractor.from_pretrained("model")
model.push_to_hub("lab/method")
extractor.push_to_hub("lab/extractor")
model.save_pretrained("saved", push_to_hub=True, repo_id="lab/saved")
results["saved in public"] = refusal("saved", by=model.save_pretrained, push_to_hub=True, repo_id="lab/public")
transformers.pipeline("meg-generation", "lab/private").save_pretrained("copy", push_to_hub=True, repo_id="lab/copy")
model.head.weight.data *= 0.5
renamed = copy.deepcopy(extractor)
renamed.condition_names[1] = "up"
model.push_to_hub("lab/private", revision="changed", feature_extractor=renamed)
transformers.AutoModel.from_pretrained("lab/private", revision="changed").push_to_hub("lab/from-branch")
meg_transformers.push_to_hub("model", "lab/moving")
early = [kind.from_pretrained("lab/moving") for kind in (transformers.AutoModel, type(model))]
model.push_to_hub("lab/moving", feature_extractor=renamed)
for index, each in enumerate(early):
    each.push_to_hub(f"lab/early-{index}")
shutil.copytree("model", "stock")  # whose scores will not be those of the new weights

ids = torch.randint(256, (12, 20))
for name, trainer in (("ours", meg_transformers.MEGTrainer), ("stock", transformers.Trainer)):
    arguments = transformers.TrainingArguments(
        name, max_steps=2, save_steps=1, push_to_hub=True, hub_model_id=f"lab/{name}", report_to="tensorboard"
    )
    trainer = trainer(model, arguments, train_dataset=[{"input_ids": ids, "labels": ids}], processing_class=extractor)
    trainer.train()
    trainer.push_to_hub()
text = transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=8, n_embd=4, n_layer=1, n_head=1, n_positions=4))
transformers.Trainer(text, transformers.TrainingArguments("text", hub_model_id="lab/text")).push_to_hub()

class Own(torch.nn.Module, PyTorchModelHubMixin):
    def __init__(self):
        super().__init__()
        self.inner = transformers.AutoModel.from_pretrained("model")

def trainer_of(wrapper, name):
    arguments = transformers.TrainingArguments(name, hub_model_id=f"lab/{name}")
    return meg_transformers.MEGTrainer(wrapper, arguments, processing_class=extractor)

lora = peft.LoraConfig(target_modules="all-linear", init_lora_weights=False)
adapted = peft.get_peft_model(transformers.AutoModel.from_pretrained("model"), lora).eval()
trainer_of(adapted, "peft").push_to_hub()
adapted.push_to_hub("lab/peft-method")
merged = transformers.AutoModel.from_pretrained("lab/peft")
with torch.no_grad():
    logits = [each(input_ids=ids[None]).logits for each in (adapted, merged, Own().inner)]
results["merged"] = [(logits[0] - other).abs().max().item() for other in logits[1:]]
trainer_of(torch.nn.DataParallel(Own().inner), "parallel").push_to_hub()
trainer_of(torch.compile(Own().inner), "compiled").push_to_hub()
for name, module in (("own", Own()), ("part", Own().inner.head)):
    module.config = transformers.PreTrainedConfig()  # Trainer's card asks for one
    trainer_of(module, name).push_to_hub()
Own().push_to_hub("lab/own-method")

shutil.copytree("model", "nested")
model.save_pretrained("nested/inner")
renamed.save_pretrained("nested/inner")
HfApi().create_repo("lab/nested", private=True)
HfApi().upload_folder(repo_id="lab/nested", folder_path="nested", ignore_patterns=["*.bin"])
for index, source in enumerate(("nested", "lab/nested")):
    transformers.AutoModel.from_pretrained(source, subfolder="inner").push_to_hub(f"lab/inner-{index}")
model.push_to_hub("lab/nested")
loaded = transformers.AutoModel.from_pretrained("nested")
renamed.save_pretrained("nested")
loaded.push_to_hub("lab/before")
meg_transformers.push_to_hub("nested", "lab/after")
renamed.condition_names.append("down")
results["misfit"] = refusal("lab/misfit", by=model.push_to_hub, feature_extractor=renamed)
results["misfit alone"] = refusal("lab/method", by=renamed.push_to_hub)
settings = {"push_to_hub": True, "hub_model_id": "lab/trained"}
meg_transformers.train("gpt2meg-tiny", "hf://datasets/lab/set", "trained", max_steps=1, settings=settings)
json.dump(results, open("results.json", "w"))
"""

LOAD = """
import json, re, sys, transformers
from huggingface_hub import hf_hub_download

# The package is installed, but not yet imported. Whichever of these comes first imports it.
if sys.argv[1] == "online.json":
    transformers.AutoModel.from_pretrained("lab/private", trust_remote_code=True)
else:
    transformers.pipeline("meg-generation", model="lab/private", trust_remote_code=True)
weight = transformers.AutoModel.from_pretrained("lab/private").head.weight
changed = transformers.AutoModel.from_pretrained("lab/private", revision="changed").head.weight
extractor = transformers.AutoFeatureExtractor.from_pretrained("lab/private")
raw = transformers.pipeline("meg-generation", model="lab/private")(duration=0.2, seed=0)
for repo, kind in (("lab/private", "model"), ("lab/set", "dataset")):
    card = open(hf_hub_download(repo, "README.md", repo_type=kind)).read()
    exec(re.search("```python(.*?)```", card, re.S)[1], {})
from meg_transformers.models.loading import load_model
assert load_model("lab/private@changed")[0].head.weight.equal(changed)
found = [(changed / weight).mean().item(), extractor.condition_names, raw.get_data().tolist()]
json.dump(found, open(sys.argv[1], "w"))
"""


@pytest.fixture(scope="module")
def pushed(hub, small_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    shutil.copytree(small_model[0], folder / "model")
    (folder / "model/training_args.bin").write_bytes(b"a pickle")
    (folder / "model/model_best.safetensors").write_bytes(b"the user's own")
    (folder / "model/participants.tsv").write_text("name\nSomebody\n")
    with (folder / "model/README.md").open("a") as card:
        card.write("\nOur own remark.\n")
    meg_transformers.prepare("gpt2meg-tiny", small_raw(), folder / "set")
    subprocess.run([warm.python(), "-c", PUSH], cwd=folder, env=hub.environment(folder / "home"), check=True)
    return folder, json.loads((folder / "results.json").read_text())


def test_every_way_of_pushing_and_then_loading(hub, pushed):
    folder, results = pushed
    repositories = {name: repository for (_, name), repository in hub.repositories.items()}
    assert results["private"][0] == results["public"][0] == 0
    assert {name for name, repository in repositories.items() if not repository.private} == {"lab/public", "lab/text"}

    essentials = {"model.safetensors", "config.json", "generation_config.json", "preprocessor_config.json"}
    essentials |= {"load_meg_transformers.py", "README.md"}
    for name in ("lab/private", "lab/method", "lab/trained", "lab/saved", "lab/copy"):
        assert set(repositories[name].files()) == essentials | {"training.json", "training.png"}
    # Weights that have changed since training take no scores with them, but still say what they have seen.
    for name, revision in (("lab/private", "changed"), ("lab/ours", "main"), ("lab/stock", "main")):
        files = repositories[name].files(revision)
        assert set(files) == essentials | {"training.json"} and not json.loads(files["training.json"]).get("scores")
    # Whatever wraps the model, the same files go. Adapters go as part of the weights.
    for name in ("lab/peft", "lab/peft-method", "lab/parallel", "lab/compiled"):
        assert set(repositories[name].files()) - {"training.json", "training.png"} == essentials
    assert results["merged"][0] < 1e-4 < 0.01 < results["merged"][1]
    assert not json.loads(repositories["lab/peft"].files()["training.json"]).get("scores")
    assert all("model.safetensors" in repositories[name].files() for name in ("lab/own", "lab/own-method"))
    # The extractor is the one that the weights were loaded with, and scores go only with the one that earned them.
    for name, label in {"lab/inner-0": "up", "lab/inner-1": "up", "lab/before": "left", "lab/after": "up"}.items():
        assert json.loads(repositories[name].files()["preprocessor_config.json"])["condition_names"][1] == label
    after = repositories["lab/after"].files()
    assert set(after) == essentials | {"training.json"} and not json.loads(after["training.json"]).get("scores")
    assert b"Our own remark" in after["README.md"] and b"Held-out" not in after["README.md"]
    assert "inner/model.safetensors" in repositories["lab/nested"].files()
    assert all("do not belong together" in results[name] for name in ("misfit", "misfit alone"))
    assert "lab/misfit" not in repositories
    # Any other model is left to the stock Trainer, with its generic card.
    assert b"generated_from_trainer" in repositories["lab/text"].files()["README.md"]
    for repository in repositories.values():
        for files in repository.commits.values():
            ours = repository not in [repositories[name] for name in ("lab/text", "lab/own", "lab/part")]
            assert not (ours and any(str(folder.parent).encode() in content for content in files.values()))

    card = ModelCard(repositories["lab/private"].files()["README.md"].decode())
    loss = json.loads((folder / "model/training.json").read_text())["scores"][0]
    for fact in ('model="lab/private"', "| Neuromag |", "| 12 |", "left, right", "Csaky", "Our own remark"):
        assert fact in card.text
    assert f"{loss['value']:.3f} | {loss['baseline']:.3f}" in card.text and card.data.library_name == "transformers"
    for name in ("lab/ours", "lab/stock"):
        card = repositories[name].files()["README.md"].decode()
        assert "# GPT2MEG" in card and "| Channels | 12 (" in card and "left, right" in card and "Held-out" not in card
    # A snippet loads what its card describes, and a copy takes the extractor of the revision that it came from.
    assert b'model="lab/copy")' in repositories["lab/copy"].files()["README.md"]
    assert b'model="lab/private", revision="changed")' in repositories["lab/private"].files("changed")["README.md"]
    assert b"up, right" in repositories["lab/from-branch"].files()["README.md"]
    for name in ("lab/early-0", "lab/early-1"):  # loaded before their source moved on
        assert all(fact in repositories[name].files()["README.md"] for fact in (b"left, right", b"Held-out"))
    assert b'revision="v1"' in repositories["lab/set"].files("v1")["README.md"]
    assert all("names these conditions: 'left', 'right'" in results[name][1] for name in ("private", "set"))
    assert "private=False" in results["saved in public"] and "Unknown option 'privat'" in results["option"]

    for name, words in {"public again": "--public", "dropped": "push again", "missing": "hf auth login"}.items():
        assert results[name][0] == 1 and words in results[name][1] and "Traceback" not in results[name][1]
    assert repositories["lab/dropped"].files() == {}
    assert "refused your token" in results["token"] and "lab/other" not in repositories
    assert "organisation" in results["organisation"] and "org/name" in results["name"]

    # Loading: by id in an empty cache, then offline from that cache.
    environment = hub.environment(folder / "other-home")
    subprocess.run([warm.python(), "-c", LOAD, "online.json"], cwd=folder, env=environment, check=True)
    hub.repositories.clear()
    subprocess.run(
        [warm.python(), "-c", LOAD, "offline.json"], cwd=folder, env=environment | {"HF_HUB_OFFLINE": "1"}, check=True
    )
    expected = pipeline("meg-generation", model=str(folder / "model"))(duration=0.2, seed=0)
    for name in ("online.json", "offline.json"):
        assert json.loads((folder / name).read_text()) == [
            0.5,
            ["no stimulus", "left", "right"],
            expected.get_data().tolist(),
        ]


@pytest.mark.parametrize("file", ["config.json", "preprocessor_config.json"])
def test_a_folder_from_a_later_release_asks_for_an_upgrade(small_model, tmp_path, file):
    shutil.copytree(small_model[0], tmp_path / "model")
    content = json.loads((tmp_path / "model" / file).read_text())
    (tmp_path / "model" / file).write_text(
        json.dumps(content | {"format_version": 3, "something_new": 1, "vocab_size": [1]})
    )
    with pytest.raises(InputError, match="format version 3.*Upgrade meg-transformers"):
        load_model(tmp_path / "model")


def test_a_folder_of_an_unknown_architecture_asks_for_an_upgrade(small_model):
    loader = (small_model[0] / "load_meg_transformers.py").read_text()
    with pytest.raises(ImportError, match="needs meg-transformers .* or later"):
        exec(loader.replace("GPT2MEG", "LaterModel"), {})


def test_a_fine_tuned_models_card_names_the_data_that_came_before(small_model, tmp_path):
    raw = small_raw()
    raw.info["description"] = "Simulated"
    meg_transformers.train(small_model[0], raw, tmp_path / "second", max_steps=1, settings={"validation_windows": 2})
    meg_transformers.train(tmp_path / "second", raw, tmp_path / "third", max_steps=1)
    card = (tmp_path / "third/README.md").read_text()
    assert "| Source | **simulated** data, after the earlier training below |" in card
    rows = [line.split(" | ") for line in card.splitlines() if line.startswith("| gpt2meg-tiny")]
    assert [(row[1], row[-1]) for row in rows] == [("recordings", "150 |"), ("**simulated** data", "1 |")]


def test_labels_stay_text_in_a_card_and_its_snippet_runs(tmp_path, monkeypatch):
    label = '<img src=x> | *a* ```"\\ {{ 1 }}'
    meg_transformers.train(
        "gpt2meg-tiny", small_raw(labels=(label, "z")), tmp_path / "run", max_steps=1, settings=QUICK
    )
    before, snippet, after = (tmp_path / "run/README.md").read_text().split("```")
    assert "<img" not in before + after and "&#60;img src&#61;x&#62; &#124;" in after
    monkeypatch.chdir(tmp_path / "run")
    exec(snippet.removeprefix("python"), variables := {})
    assert list(variables["raw"].annotations.description) == [label]
