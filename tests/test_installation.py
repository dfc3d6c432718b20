import re
import subprocess
import sys

import pytest
import warm
from pages import ROOT, run_page

INSTALLED = """
```python
import os

assert meg_transformers.__file__.startswith(os.environ["PYTHONPATH"])
```
"""
# What the README leaves out, and what needs further files of the package.
BEYOND_README = """
```python
assert pipeline("meg-generation")(duration=0.1).n_times == 10
assert meg_transformers.load_metric("spectrum").name
```

```bash
meg-transformers evaluate run my_raw.fif --output evaluated --duration 3 --set prompts=0
```
"""


def install(package, folder):
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--target", folder / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, package], check=True)
    assert (folder / "site/meg_transformers/py.typed").exists() and (folder / "site/bin/meg-transformers").exists()
    return str(folder / "site")


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    """Built from the source distribution, so that both are checked."""
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT], check=True)
    return install(*folder.glob("*.whl"), folder)


def test_the_readmes_examples_run_from_a_wheel(from_wheel, tmp_path):
    (page := tmp_path / "README.md").write_text((ROOT / "README.md").read_text() + INSTALLED + BEYOND_README)
    run_page(page, tmp_path, PYTHONPATH=from_wheel)
    made = ["report/report.html", "evaluated/report.html", "generated_raw.fif", "demo/overview.png"]
    assert all((tmp_path / name).exists() for name in made)


@pytest.mark.parametrize("name", sorted(page.name for page in ROOT.glob("docs/tutorials/*.md")))
def test_a_tutorial_runs_from_a_wheel_and_draws_its_figures(name, from_wheel, shared, hub, tmp_path):
    # Where MNE would have downloaded them.
    (downloads := tmp_path / "MNE-eegbci-data/files/eegmmidb").mkdir(parents=True)
    (downloads / "1.0.0").symlink_to(shared / "cohorts/motor")
    (page := tmp_path / name).write_text(text := (ROOT / "docs/tutorials" / name).read_text() + INSTALLED)
    run_page(page, tmp_path, hub, PYTHONPATH=from_wheel, MNE_DATASETS_EEGBCI_PATH=str(tmp_path))
    assert {path.name for path in tmp_path.glob("*.png")} == set(re.findall(r"figures/(.+?)\)", text))


def test_it_installs_from_git_and_starts_from_nothing(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    (page := tmp_path / "start.md").write_text((ROOT / "docs/index.md").read_text() + INSTALLED)
    run_page(page, tmp_path, python=sys.executable, PYTHONPATH=install(f"git+{ROOT.as_uri()}", tmp_path))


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
