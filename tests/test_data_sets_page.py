"""The commands of the page on data sets, on stand-ins and with small models in place of the papers'."""

from functools import partial
from pathlib import Path

import data_set_stand_ins as stand_ins
import pandas as pd
import pytest
from megxl_helpers import small_config
from run_page import run_command, snippets
from small_data import saved, small_raw

from meg_transformers import MEGXLFeatureExtractor
from meg_transformers.hub.resources import preset_names
from meg_transformers.models.checkpoints import save_converted
from meg_transformers.models.megxl import CHECKPOINTS
from meg_transformers.models.megxl.modeling_megxl import MEGXLForPreTraining
from meg_transformers.outputs import read_json

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
BLOCKS = [code.replace("\\\n", " ") for _, code in snippets(Path(__file__).parents[1] / "docs/reference/data-sets.md")]
SPEECH = {"masc": ("MEG-MASC", partial(stand_ins.meg_masc, flat=False)), "armeni": ("Armeni", stand_ins.armeni)}
SPEECH |= {"libri": ("LibriBrain", stand_ins.libribrain)}


def run(block, smaller, without=""):
    for full, small in smaller.items():
        assert full in block
        block = block.replace(full, small)
    for line in block.splitlines():
        if without not in line.split():
            run_command(line)


def test_every_block_is_run():
    assert len(BLOCKS) == 2


@pytest.mark.parametrize("name", SPEECH)
def test_the_words_of_a_data_set_are_decoded(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    root, write = SPEECH[name]
    write(tmp_path / root)
    extractor = MEGXLFeatureExtractor(authors_preprocessing=True)
    model, source = MEGXLForPreTraining(small_config(num_hidden_layers=1)), CHECKPOINTS.source_of(__file__)
    save_converted(model, extractor, tmp_path / "meg-xl", source, "megxl")
    small = "--max-steps 1 --set head_hidden_size=8 --set text_model=google-t5/t5-small"
    smaller = {"train megxl-words": f"train megxl-words {small}", "data_fraction=0.13": "data_fraction=0.5"}
    smaller |= {
        "MEG-MASC/sub-01/ses-0/meg/sub-01_ses-0_task-0_meg.con": root,
        "MEG-MASC ": f"{root} ",
        "inspect MEG-MASC": f"inspect {root}",
        "pnpl/MEG-XL": "meg-xl",
    }
    # The run on 13 % reads only the prepared set, so once is enough.
    run(BLOCKS[0], smaller, without="" if name == "masc" else "few")
    counts = [read_json(Path(x, "training.json"))["training_words"] for x in ("all", "few") if Path(x).exists()]
    assert counts == ([83, 50] if name == "masc" else [83])  # 17 of the 100 words touch a held-out group
    assert read_json(Path("all/preprocessor_config.json"))["authors_preprocessing"]
    decoded = pd.read_csv("words.tsv", sep="\t")
    assert decoded.label.tolist() == [word.lower() for word in stand_ins.WORDS]


def test_the_tables_of_gpt2meg_are_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for subject in (1, 2):
        saved(small_raw(60, 3, 100, subject), tmp_path / f"Cichy/sub-0{subject}/images_raw.fif")
    smaller = {
        "duration=3600": "duration=4",
        '"repeat", "ar", "wavenet", "wavenet-mix", "gpt2meg", "flatgpt2"': '"repeat"',
        "gpt2meg-group": "gpt2meg-group --set hidden_size=24 --set num_hidden_layers=1 --set validation_windows=2",
        "epochs=2000": "epochs=1 --set seeds=1 --set trials=[5] --set real_trials=5",
    }
    assert {"repeat", "ar", "wavenet", "wavenet-mix", "gpt2meg", "flatgpt2"} <= set(preset_names())
    run(BLOCKS[-1], smaller)
    assert {"top1", "top5", "mse"} < set(pd.read_csv("forecasters/table.tsv", sep="\t"))
    assert len(pd.read_csv("transfer/table.tsv", sep="\t")) == 2
