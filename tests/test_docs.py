import re

import pytest
from pages import ROOT, run_page
from run_page import snippets

import meg_transformers

PAGES = [page for page in sorted(ROOT.glob("docs/**/*.md")) if snippets(page)]  # test_installation.py runs the README
PAGES.remove(ROOT / "docs/data-sets.md")  # test_data_sets_page.py runs it, on stand-ins


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("examples/*.ipynb")], ids=lambda page: page.name)
def test_every_snippet_runs(page, tmp_path, hub):
    run_page(page, tmp_path, hub)


def test_the_api_page_lists_every_public_name():
    listed = {path.split(".")[-1] for path in re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.M)}
    assert set(meg_transformers.__all__) <= listed
