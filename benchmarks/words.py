"""The tiny word decoder beside a linear decoder. All data is simulated.

python benchmarks/words.py [defaults controls] [--output DIR]
"""

import time
from itertools import product

import mne
import numpy as np
from common import run_parts

import meg_transformers
from meg_transformers.outputs import read_json, write_json
from meg_transformers.simulation import simulate

LISTENERS = (1, 2, 3)
# These were chosen on listener 21, whom no part uses.
FAINT = {"snr": 0.23}
RHYTHMS = {"snr": 2, "slow_rhythms": 6}
COLUMNS = {"_linear": "linear decoder", "_network": "network", "_linear_path": "linear path", "": "both"}


def listening(subject, duration=1200, seed=0, **options):
    return simulate("words", duration, subject, sfreq=50, seed=seed, **options).raw


def decoded(folder, subject, simulation, seed=0, recording=listening, **settings):
    """Train a decoder and score it, unless an earlier call has. Print its accuracies, and give them in per cent.

    The test is a second, longer recording, of which `evaluate` takes the sentences that training has not heard.
    """
    if not (result := folder.with_name(f"{folder.name}.json")).exists():
        start, settings = time.process_time(), settings | {"disable_tqdm": True}
        data = recording(subject, **simulation)
        meg_transformers.train("megxl-words-tiny", data, folder, settings=settings, seed=seed, resume=True)
        seconds = time.process_time() - start
        found = meg_transformers.evaluate(folder, recording(subject, 1500, 1, **simulation), noise_control=False)
        scores = {title: 100 * found[f"top10_of_50{ending}"]["value"] for ending, title in COLUMNS.items()}
        words = read_json(folder / "training.json")["training_words"]
        write_json(result, {"scores": scores, "training_words": words, "seconds": seconds})
    found = read_json(result)
    scores = ", ".join(f"{title} {value:.1f}" for title, value in found["scores"].items())
    print(f"{folder.name}: {scores}; {found['training_words']} words, {found['seconds']:.0f} s of CPU", flush=True)
    return found["scores"]


def defaults(output):
    """From scratch. The first run trains the codec, which the others take."""
    codec = {}
    for subject, percent in product(LISTENERS, (13, 100)):
        decoded(folder := output / f"words-{subject}-{percent}", subject, {}, data_fraction=percent / 100, **codec)
        codec = codec or {"codec": str(folder)}
    decoded(output / "words-1-faint", 1, FAINT, **codec)


def pretrain(output):
    """On other subjects with slow rhythms, whose events are removed. A fifth of them are held out."""
    if not ((folder := output / "words-pretrained") / "config.json").exists():
        began = time.process_time()
        data = {str(n): listening(n, 90, **RHYTHMS).pick("meg").set_annotations(None) for n in range(31, 51)}
        settings = {"split": "subject", "eval_steps": 1000, "disable_tqdm": True}
        trained = meg_transformers.train("megxl-tiny", data, folder, max_steps=6000, settings=settings, resume=True)
        print(*trained.scores, f"{time.process_time() - began:.0f} s of CPU", sep="\n", flush=True)
    return str(folder)


def controls(output):
    """Train and test where there is nothing to learn: on shuffled labels, and on noise with the words' timing."""

    def shuffled(*arguments):
        raw = listening(*arguments)
        notes = raw.annotations
        sentences = [{"sequence_id": extra["sequence_id"]} for extra in notes.extras]
        words = np.random.default_rng(len(notes)).permutation(notes.description)
        return raw.set_annotations(mne.Annotations(notes.onset, notes.duration, words, extras=sentences))

    def noise(*arguments):
        raw = listening(*arguments)
        random = np.random.default_rng(raw.n_times)
        return raw.apply_function(lambda channel: channel.std() * random.standard_normal(len(channel)), picks="meg")

    for recording in (shuffled, noise):
        decoded(output / f"control-{recording.__name__}", 1, {}, recording=recording, pretrained=pretrain(output))


if __name__ == "__main__":
    run_parts(__doc__, {"defaults": defaults, "controls": controls})
