"""Train the tiny word decoder where there is nothing to learn: on shuffled labels, and on noise with real timing.

python benchmarks/megxl_controls.py PRETRAINED [--duration 1200]
"""

import argparse
import tempfile
import time
from pathlib import Path

import mne
import numpy as np

import meg_transformers
from meg_transformers.simulation import simulate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("pretrained", help="the output of examples/pretrain_megxl.py")
parser.add_argument("--duration", type=float, default=1200)
args = parser.parse_args()

mne.set_log_level("error")
random = np.random.default_rng(0)
for control in ("shuffled labels", "noise"):
    raw = simulate("words", args.duration, sfreq=100).raw
    if control == "noise":
        raw.apply_function(lambda channel: channel.std() * random.standard_normal(len(channel)), picks="meg")
    else:
        notes = raw.annotations
        sentences = [{"sequence_id": extra["sequence_id"]} for extra in notes.extras]
        words = random.permutation(notes.description)
        raw.set_annotations(mne.Annotations(notes.onset, notes.duration, words, extras=sentences))
    start = time.process_time()
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"pretrained": args.pretrained}
        trained = meg_transformers.train("megxl-words-tiny", raw, Path(scratch, "model"), settings=settings)
    print(f"{control}: {trained.scores[0]}; {time.process_time() - start:.0f} CPU seconds")
