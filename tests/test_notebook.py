"""What a user of Python sees: short tables, figures, and messages in Python's terms."""

import ast
import copy
import json
import pickle
import re
from pathlib import Path

import pytest
from IPython.core.formatters import DisplayFormatter
from small_data import small_raw
from transformers import pipeline

import meg_transformers
from meg_transformers import DataWarning, InputError
from meg_transformers.wording import on_command_line, worded

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")
PACKAGE = Path(meg_transformers.__file__).parent
ONLY_COMMANDS = ("cli/", "studies/", "wording.py", "recordings/survey.py", "models/megxl/convert_megxl.py")


def shown(result):
    """What a cell that ends in this would show, by its media type."""
    return DisplayFormatter().format(result)[0]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebook") / "run"
    return meg_transformers.train("ar-tiny", small_raw(40), folder), folder


def test_training_shows_its_scores_and_no_modules(run):
    trained = run[0]
    cell = shown(trained)
    assert len(cell["text/plain"].splitlines()) <= 4 + len(trained.scores) and "Linear(" not in cell["text/plain"]
    assert f"<td>{trained.scores[0].value:.2f}</td>" in cell["text/html"]
    assert shown(trained.plot())["image/png"]


def test_metrics_show_as_a_table_and_stay_a_dict(run):
    metrics = meg_transformers.evaluate(run[1], small_raw(12, seed=1), duration=4, prompts=0)
    measured = [name for name, row in metrics.items() if row["value"] is not None]
    cell = shown(metrics)
    assert re.findall(r"<tr>\s*<th>(\w+)</th>", cell["text/html"]) == measured
    assert len(cell["text/plain"].splitlines()) < len(measured) + 8 and "{" not in cell["text/plain"]
    assert len(metrics.plot().axes) == len(measured) and shown(metrics.plot())["image/png"]
    assert isinstance(metrics, dict) and json.loads(json.dumps(metrics)) == dict(metrics) == metrics
    assert repr(pickle.loads(pickle.dumps(metrics))) == repr(copy.deepcopy(metrics)) == repr(metrics)
    metrics["spectrum"]["worst_part"] = "<b>$\\x$"
    assert "<b>" not in shown(metrics)["text/html"] and shown(metrics.plot())["image/png"]


@pytest.mark.parametrize(
    ("message", "python", "command"),
    [
        ("Pass --overwrite or --resume.", "Pass overwrite=True or resume=True.", None),
        ("Lower it: --set order=16.", 'Lower it: settings={"order": 16}.', None),
        (
            "Try (--set bf16=false) or --set l_freq=0.5.",
            'Try (settings={"bf16": False}) or settings={"l_freq": 0.5}.',
            None,
        ),
        ("Use --set split=time or --events none.", 'Use settings={"split": "time"} or events="none".', None),
        ("Pass --public (private=False).", "Pass private=False.", "Pass --public."),
        ("No 'a--overwrite.fif'.", "No 'a--overwrite.fif'.", None),
    ],
)
def test_a_message_names_what_its_reader_types(message, python, command):
    assert str(InputError(message)) == str(DataWarning(message)) == python
    with on_command_line():
        assert str(pickle.loads(pickle.dumps(InputError(message)))) == (command or message)


def test_no_message_of_the_package_shows_a_flag_in_python():
    left = []
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}  # docstrings
        skipped |= {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
        for node in set(nodes) - skipped if not path.relative_to(PACKAGE).as_posix().startswith(ONLY_COMMANDS) else ():
            parts = node.values if isinstance(node, ast.JoinedStr) else [node] * isinstance(node, ast.Constant)
            text = "".join(str(part.value) if isinstance(part, ast.Constant) else "x" for part in parts)
            left += [text] * bool(re.search(r"[ (]--[a-z]", worded(text)) and "meg-transformers prepare" not in text)
    assert not left


def test_the_same_mistake_names_the_argument_in_python_and_the_flag_in_a_command(run, cli, small_model):
    with pytest.raises(InputError, match="overwrite=True"):
        meg_transformers.train("ar-tiny", small_model[1], run[1])
    printed = cli("train", "ar-tiny", small_model[1], "-o", run[1])[1]
    assert "--overwrite" in printed and "=True" not in printed


@pytest.mark.parametrize(("setting", "hint"), [("lerning_rate", "Did you mean 'learning_rate'"), ("zzz", "config")])
def test_a_mistyped_setting_gets_the_nearest_names_alone(setting, hint, tmp_path):
    with pytest.raises(InputError, match=hint) as caught:
        meg_transformers.train("jointmeg-tiny", small_raw(), tmp_path / "run", settings={setting: 1})
    assert len(str(caught.value)) < 150


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel_type": "mag"}, 'settings={"channel_type": ...}'),
        ({"channel_types": "mag"}, "describes an array"),
        ({"max_step": 3}, "Did you mean 'max_steps'"),
    ],
)
def test_an_argument_in_the_wrong_place_is_never_ignored(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        meg_transformers.train("ar-tiny", small_raw(), tmp_path / "run", **options)


def test_a_model_sends_a_recording_to_its_feature_extractor_and_takes_no_text():
    generator, raw = pipeline("meg-generation"), small_raw(2)
    model = generator.model
    for call in (
        lambda: model(raw),
        lambda: model("a_raw.fif"),
        lambda: model(input_ids=raw),
        lambda: model.generate(raw),
    ):
        with pytest.raises(InputError, match="Use its feature extractor"):
            call()
    assert "text" not in repr(generator) and "'meg'" in repr(generator)
