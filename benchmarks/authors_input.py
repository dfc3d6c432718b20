"""How close is a converted model's input to the authors'? It needs the MNE sample recording."""

import runpy
from pathlib import Path

import mne
import numpy as np
from common import SAMPLE, run_parts

from meg_transformers import LaBraMFeatureExtractor, MEGXLFeatureExtractor

STEPS = runpy.run_path(Path(__file__).parents[1] / "tests" / "authors_steps.py")


def inputs(folder):
    raw = mne.io.read_raw(SAMPLE, preload=True)
    for kind, truth in (
        (MEGXLFeatureExtractor, STEPS["megxl_input"](raw)),
        (LaBraMFeatureExtractor, STEPS["labram_input"](raw)),
    ):
        for authors in (True, False):
            found = kind(authors_preprocessing=authors)(raw).input_values[..., : truth.shape[-1]]
            error = np.linalg.norm(found - truth) / np.linalg.norm(truth)
            print(f"{kind.__name__}, authors_preprocessing={authors}: error {error:.2g}")


if __name__ == "__main__":
    run_parts(__doc__, {"inputs": inputs})
