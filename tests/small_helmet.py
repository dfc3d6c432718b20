"""Run a script whose `simulate` gives few channels, since time grows with them: `python small_helmet.py SCRIPT ...`."""

import runpy
import sys

from meg_transformers import simulation


def simulate(stock=simulation.simulate, **options):
    simulated = stock(**options)
    simulated.raw.pick(few_channels(simulated.raw))
    return simulated


def few_channels(raw):
    """Every tenth place of the helmet and half of the rest."""
    return [name for index, name in enumerate(raw.ch_names[:306]) if index // 3 % 10 == 0] + raw.ch_names[306::2]


if __name__ == "__main__":
    simulation.simulate = simulate
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")
