import re

import pytest
from pages import ROOT, run_page
from run_page import snippets

import meg_transformers

# test_installation.py runs the README and the tutorials, and test_data_sets_page.py runs its page on stand-ins.
PAGES = [page for page in sorted(ROOT.glob("docs/**/*.md")) if snippets(page) and page.parent.name != "tutorials"]
PAGES.remove(ROOT / "docs/reference/data-sets.md")


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("examples/*.ipynb")], ids=lambda page: page.name)
def test_every_snippet_runs(page, tmp_path, hub):
    run_page(page, tmp_path, hub)


def test_the_api_page_lists_every_public_name():
    listed = {
        path.split(".")[-1] for path in re.findall(r"^::: (\S+)", (ROOT / "docs/reference/api.md").read_text(), re.M)
    }
    assert set(meg_transformers.__all__) <= listed


def test_the_manual_is_short_and_its_tutorials_draw_its_pictures():
    assert sum(len(page.read_text().split()) for page in ROOT.glob("docs/**/*.md")) <= 20_000
    drawn = re.findall(r'savefig\("(.+?)"\)', "".join(page.read_text() for page in ROOT.glob("docs/tutorials/*.md")))
    assert sorted(drawn) == sorted(path.name for path in ROOT.glob("docs/figures/*"))
