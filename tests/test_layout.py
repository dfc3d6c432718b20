"""What the import contracts cannot see: who opens the stored records, and who uses other libraries' private names."""

import re

from pages import ROOT

SOURCE = ROOT / "src/meg_transformers"
TEXTS = {file.relative_to(SOURCE).as_posix(): file.read_text() for file in SOURCE.rglob("*.py")}


def files_with(pattern):
    return {name for name, text in TEXTS.items() if re.search(pattern, text)}


def test_only_storage_opens_a_stored_record():
    opening = files_with(r"(read_json|write_json|has_keys)\(.*\b(TRAINING|MANIFEST|RUN|CONFIG|EXTRACTOR|COMPLETE)\b")
    naming = files_with(r'"(training|prepared|run|complete|models)\.json"')
    assert {name.partition("/")[0] for name in opening | naming} == {"storage"}


def test_training_names_no_tasks_setting():
    assert not [name for name in files_with(r'"(pretrained|codec|encoder|text_model)"') if name.startswith("training/")]


def test_each_librarys_private_names_lie_in_one_file():
    assert files_with(r"\._(unlock|raw_\w+|set_times)\b|mne\._") == {"recordings/mne_private.py"}
    assert files_with(r"torch\._(?!_)|\._(forward_hooks|buffers)\b|ops\.mkldnn") == {"kernels/torch_private.py"}
    theirs = r"_(n_gpu|internal_call|from_auto|\w+_from_checkpoint\(|save_checkpoint|get_logits_processor)"
    assert files_with(rf"(?<![a-z]){theirs}") == {"transformers_private.py"}
    assert files_with("wrap_function_wrapper") == {"hub/patches.py", "recordings/mne_private.py"}
