"""Draw the manual's figures by running its tutorials: `python benchmarks/figures.py [decoding cleaning pretraining]`.

MNE downloads their data. The step that publishes is left out.
"""

import contextlib
import functools
import re
import shutil
import tempfile
import time
from pathlib import Path

from common import run_parts

DOCS = Path(__file__).parents[1] / "docs"


def draw(page, output):
    text, variables, start = page.read_text().partition("\n## Publish")[0], {}, time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code in re.findall(r"^```python\n(.*?)^```", text, re.S | re.M):
            exec(compile(code, str(page), "exec"), variables)
        for name in re.findall(r"\]\(\.\./figures/(.+?)\)", text):
            shutil.copyfile(name, DOCS / "figures" / name)
    print(f"{page.name} took {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    run_parts(__doc__, {page.stem: functools.partial(draw, page) for page in sorted(DOCS.glob("tutorials/*.md"))})
