"""Speed of generation and training beside an earlier commit's, in one run.

python benchmarks/against_release.py COMMIT [WORD]

Each version runs in a process of its own, and the two take turns, so that the machine's drift slows both alike.
WORD keeps the jobs whose names have it, such as jointmeg.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
# For each job: the steps in a turn, and the turns. Those of gpt2meg's rollout make two whole re-encoding cycles.
JOBS = {
    "generate gpt2meg": (16, 16),
    "generate gpt2meg-stream": (16, 12),
    "generate gpt2meg-tiny": (32, 16),
    "train gpt2meg": (1, 10),
    "train gpt2meg-tiny": (8, 16),
    "rollout jointmeg-tiny": (1, 5),
    "trials jointmeg-tiny": (1, 5),
}


@functools.cache
def jointmeg():
    """Each version trains its own model, on five simulated minutes of 306 channels."""
    from transformers import pipeline

    import meg_transformers
    from meg_transformers.simulation import simulate

    with tempfile.TemporaryDirectory() as folder:
        raw = simulate(duration=300, sfreq=100, seed=1).raw
        trained = meg_transformers.train("jointmeg-tiny", raw, f"{folder}/model", settings={"disable_tqdm": True})
        print(meg_transformers.__file__, trained.scores[0], file=sys.stderr)
        return pipeline("meg-generation", model=f"{folder}/model")


def jointmeg_steps(kind):
    """Yield after each rollout of two minutes with stimuli, or after each 200 trials."""
    names = jointmeg().feature_extractor.condition_names[1:]
    events = [(1 + 1.2 * index, 0.5, names[index % len(names)]) for index in range(98)]
    trials = dict.fromkeys(names, 200 // len(names))
    while True:
        yield (
            jointmeg()(duration=120, events=events, seed=0) if kind == "rollout" else jointmeg().epochs(trials, seed=0)
        )


def steps(job):
    """Yield after each step of a rollout of 306 channels, or of training on 64 sequences."""
    import torch

    from meg_transformers.training.recipe import load_recipe

    kind, preset = job.split()
    if preset == "jointmeg-tiny":
        yield from jointmeg_steps(kind)
    recipe = load_recipe(preset)
    model, config = recipe.model_class(recipe.config), recipe.config
    if kind == "generate":
        prompt = torch.randint(256, (1, 306, config.context_length))
        yield from model.eval().rollout(prompt, max_new_tokens=600, seed=0, disable_compile=True)
    ids, optimiser = torch.randint(256, (8, 8, config.window_length)), torch.optim.AdamW(model.parameters(), fused=True)
    while True:
        model.train()(ids, channel_ids=torch.randint(306, (8, 8)), labels=ids, loss_only=True).loss.backward()
        optimiser.step()
        optimiser.zero_grad()
        yield


def serve():
    """Time one turn of the job that each line of input names."""
    from transformers import pipeline

    import meg_transformers  # noqa: F401

    pipeline("meg-generation")  # which tunes the process's memory, as in real use
    runners = {}
    for job in map(str.strip, sys.stdin):
        runner, start = runners.setdefault(job, steps(job)), time.perf_counter()
        for _ in range(JOBS[job][0]):
            next(runner)
        print(time.perf_counter() - start, flush=True)


def main(commit, word=""):
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-W", "ignore", __file__]
        servers = [
            subprocess.Popen(command, env=os.environ | {"PYTHONPATH": f"{tree}/src"}, **pipes)
            for tree in (earlier, ROOT)
        ]

        def turn(server, job):
            print(job, file=server.stdin, flush=True)
            return float(server.stdout.readline())

        for job, (count, turns) in (item for item in JOBS.items() if word in item[0]):
            times = [[turn(server, job) for server in servers] for _ in range(turns + 1)][1:]  # the first warms up
            before, now = (1000 * sum(column) / (count * turns) for column in zip(*times, strict=True))
            print(
                f"{job:26} {before:8.1f} ms a step at {commit}, {now:8.1f} ms now: {before / now:.2f} times as fast",
                flush=True,
            )
        for server in servers:
            server.communicate()


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else serve()
