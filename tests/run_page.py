"""Run the snippets of a Markdown page, or a notebook, in the current folder: `python run_page.py PAGE`."""

import functools
import re
import shlex
import subprocess
import sys
from pathlib import Path

import meg_transformers
from meg_transformers.cli.main import main


def snippets(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M)


def run_command(line):
    words = shlex.split(line, comments=True)
    if words[:1] != ["meg-transformers"]:
        subprocess.run(["bash", "-ec", line], check=True)
        return
    # In this process, which saves seconds of imports a command; and with training cut short.
    short = ["--max-steps", "2"] if words[1] in ("train", "study") and "--max-steps" not in words else []
    try:
        main(words[1:] + short)
    except SystemExit as stop:
        assert not stop.code, line


if __name__ == "__main__":
    page, variables = Path(sys.argv[1]), {}
    meg_transformers.train = functools.partial(meg_transformers.train, max_steps=2)
    if page.suffix == ".ipynb":
        import nbclient
        import nbformat

        nbclient.execute(nbformat.read(page, 4))
    for language, code in [] if page.suffix == ".ipynb" else snippets(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), variables)
        else:
            assert language == "bash", f"A block of {language!r} would not be run."
            for line in code.replace("\\\n", " ").splitlines():
                run_command(line)
