import re
import subprocess
import sys

import pytest
import warm
from pages import ROOT, run_page

# What the README leaves out, and what needs further files of the package.
BEYOND_README = """
```python
import os

assert meg_transformers.__file__.startswith(os.environ["PYTHONPATH"])
assert pipeline("meg-generation")(duration=0.1).n_times == 10
assert meg_transformers.load_metric("spectrum").name
```

```bash
meg-transformers evaluate run my_raw.fif --output evaluated --duration 3 --set prompts=0
```
"""


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readmes_examples_run_when_installed_outside_the_checkout(source, tmp_path):
    if source == "wheel":
        # Built from the source distribution, so that both are checked.
        subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT], check=True)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--target", tmp_path / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, package], check=True)
    assert (tmp_path / "site/meg_transformers/py.typed").exists() and (tmp_path / "site/bin/meg-transformers").exists()
    text = (ROOT / "README.md").read_text() + BEYOND_README
    if source == "git":  # which has no clone to run `make` in
        text = re.sub(r"(?m)^make .*\n", "", text)
    (page := tmp_path / "README.md").write_text(text)
    # One of them starts from nothing.
    run_page(page, tmp_path, python=sys.executable if source == "git" else None, PYTHONPATH=str(tmp_path / "site"))
    made = [
        "report/report.html",
        "evaluated/report.html",
        "generated_raw.fif",
        *["demo/overview.png"] * (source != "git"),
    ]
    assert all((tmp_path / name).exists() for name in made)


def test_the_command_line_and_the_reader_start_without_the_heavy_libraries():
    script = """
import sys, meg_transformers.cli.main
assert not {"numpy", "mne"} & set(sys.modules)
import meg_transformers.recordings.cache, meg_transformers.simulation
assert not {"torch", "transformers"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "first", ["transformers", "meg_transformers.generation.mixin", "meg_transformers.models.ar.modeling_ar"]
)
def test_registration_works_whatever_is_imported_first(first):
    script = f"import {first}, meg_transformers, transformers; transformers.AutoConfig.for_model('gpt2meg')"
    subprocess.run([warm.python(plain=True), "-c", script], check=True)
