import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from run_page import snippets

import meg_transformers
from meg_transformers.simulation import simulate

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if snippets(page)]
PAGES.remove(ROOT / "docs/data-sets.md")  # test_data_sets_page.py runs it, on stand-ins


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("examples/*.ipynb")], ids=lambda page: page.name)
def test_every_snippet_runs(page, tmp_path, hub):
    raw = simulate(duration=40, eeg=True, conditions=["1", "2"]).raw
    # Every fifth place of the helmet and half of the cap, since the snippets' time grows with the channels.
    raw.pick([name for index, name in enumerate(raw.ch_names[:306]) if index // 3 % 5 == 0] + raw.ch_names[306::2])
    raw.set_annotations(None).save(tmp_path / "my_raw.fif")
    # As in a clone where `make install` has run.
    for name in ("examples", "Makefile", "pyproject.toml", "constraints.txt"):
        (tmp_path / name).symlink_to(ROOT / name)
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv/bin").symlink_to(Path(sys.executable).parent)
    (tmp_path / ".venv/installed").touch()
    environment = hub.environment(tmp_path / "home") if "my-lab/" in page.read_text() else dict(os.environ)
    environment = {name: value for name, value in environment.items() if not name.startswith(("MAKE", "MFLAGS"))}
    environment |= {"ARGS": "--max-steps 2 --duration 5", "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    environment["GLOO_SOCKET_IFNAME"] = "lo"
    subprocess.run([sys.executable, ROOT / "tests/run_page.py", page], cwd=tmp_path, env=environment, check=True)


def test_the_api_page_lists_every_public_name():
    listed = {path.split(".")[-1] for path in re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.M)}
    assert set(meg_transformers.__all__) <= listed
