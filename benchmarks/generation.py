"""Speed of generation beside stock GPT-2, at 306 channels, 12 layers, width 96 and context 256."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from functools import partial
from inspect import signature
from statistics import mean

import pandas as pd
import torch
from common import command, run_parts
from timing import CHANNELS, CONTEXT, LAYERS, WIDTH, ours, seconds, stock, take_turns
from transformers import TopPLogitsWarper

from meg_transformers.kernels import fast_bfloat16

AUTHORS, STOCK = "authors' procedure (stride 10)", "stock GPT-2 (stride 128)"
TIMED_COMMAND = """
import os, signal, transformers, meg_transformers
from meg_transformers.cli.main import main
os.kill(os.getpid(), signal.SIGSTOP)
try:
    main({})
except SystemExit as stop:
    os._exit(stop.code)  # without the second that the interpreter takes to shut down
"""
TIMED_COMPILING = """
import time, torch
from meg_transformers.kernels.compiled import CompiledCache
start = time.perf_counter()
CompiledCache((12, 306, 1, 8, 256), torch.zeros(1), 12)
print(time.perf_counter() - start)
"""


def stock_steps(model, stride, channels=CHANNELS):
    """Encode the latest tokens with an empty cache, draw `stride` tokens with it, and so on. Yields after each draw."""
    warper = TopPLogitsWarper(0.8)
    name = "cache" if "cache" in signature(model.forward).parameters else "past_key_values"  # in transformers 5.17
    while True:
        ids, cache = torch.randint(256, (channels, CONTEXT - stride), device=model.device), None
        for step in range(stride):
            with torch.inference_mode():
                output = model(ids, use_cache=True, logits_to_keep=1, **{name: cache})
                cache = getattr(output, name)
                ids = torch.multinomial(warper(None, output.logits[:, -1].float()).softmax(-1), 1)
            assert cache.get_seq_length() == CONTEXT - stride + step
            yield


def our_steps(model, prompt, **options):
    """A minute's rollout past its prompt. Any 128 steps of it hold one re-encoding, or have the ring full."""
    ids = torch.randint(256, (1, model.config.num_channels, prompt))
    rollout = iter(model.rollout(ids, max_new_tokens=6000, **options))
    next(rollout)
    return rollout


def limits():
    """Return the machine's best rate of matrix products in FLOP/s, and of reading memory in bytes/s."""
    rates = []
    for dtype in (torch.float32, torch.bfloat16) if fast_bfloat16("cpu") else (torch.float32,):
        matrix = torch.randn(1536, 1536, dtype=dtype)
        rates.append(2 * 1536**3 / min(seconds(lambda: matrix @ matrix) for _ in range(6)))  # noqa: B023
        print(f"matrix products in {dtype}: {rates[-1] / 1e9:.0f} GFLOPS")
    block = torch.ones(200_000_000)
    bandwidth = 4 * len(block) / min(seconds(block.sum) for _ in range(5))
    print(f"reading memory: {bandwidth / 1e9:.0f} GB/s")
    return max(rates), bandwidth


def speed(folder):
    flops, bandwidth = limits()
    model = stock()
    authors = {AUTHORS: stock_steps(model, 10)}
    runners = {
        STOCK: stock_steps(model, 128),
        "gpt2meg (stride 128)": our_steps(ours("gpt2meg"), 128),
        "gpt2meg, float32": our_steps(ours("gpt2meg"), 128, precision="float32"),
        "gpt2meg, uncompiled": our_steps(ours("gpt2meg"), 128, disable_compile=True),
        "gpt2meg-stream": our_steps(ours("gpt2meg-stream"), CONTEXT),
        "gpt2meg-stream, uncompiled": our_steps(ours("gpt2meg-stream"), CONTEXT, disable_compile=True),
    }
    if fast_bfloat16("cpu"):
        runners["gpt2meg-stream, float32"] = our_steps(ours("gpt2meg-stream"), CONTEXT, precision="float32")
    cycles = pd.DataFrame([take_turns(authors, 10, 10) | take_turns(runners, 128, 16) for _ in range(5)])
    steps = cycles.mean()
    for name, step in steps.items():
        each = ", ".join(f"{ratio:.1f}" for ratio in cycles[STOCK] / cycles[name])
        ratios = f"{steps[AUTHORS] / step:6.1f}x authors {steps[STOCK] / step:5.1f}x stock (by cycle: {each})"
        print(f"{name:32} {1000 * step:7.1f} ms a step {1 / step:6.1f} steps/s {ratios}")
    # Per step: weights for each token encoded, attention over the mean cache length, and one read of the cache.
    for preset, tokens, length, cached_bytes in (("gpt2meg", 2, 192, 8 * WIDTH), ("gpt2meg-stream", 1, CONTEXT, 64)):
        weights = ours(preset).num_parameters(exclude_embeddings=True)
        arithmetic = CHANNELS * (2 * weights * tokens + LAYERS * 4 * WIDTH * (length + (tokens - 1) * 64)) / flops
        memory = CHANNELS * LAYERS * cached_bytes * length / bandwidth
        print(
            f"{preset} limits: arithmetic {1000 * arithmetic:.1f} ms a step, reading its cache {1000 * memory:.1f} ms"
        )


def memory(folder):
    """The `generate` command with the bundled model, for 1 and for 10 minutes of output."""
    for minutes in (1, 10):
        peak = command("generate", "--duration", 60 * minutes, "-o", folder / "long_raw.fif")[2]
        print(f"{minutes} min: {peak:.0f} MB")


def length(folder):
    """The same commands' time a step, in turns of a quarter of a second so that drift cancels. The short repeats."""

    def timed(duration):
        """Yield after each turn: its seconds in all if the command has ended, and else `None`."""
        script = TIMED_COMMAND.format(
            ["generate", f"--duration={duration}", f"-o{folder}/{duration}_raw.fif", "--overwrite"]
        )
        while True:
            process = subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL)
            os.waitpid(process.pid, os.WUNTRACED)  # it stops itself once it has imported everything
            spent = 0.0
            while process.returncode is None:
                process.send_signal(signal.SIGCONT)
                spent += seconds(partial(wait, process, 0.25))
                process.send_signal(signal.SIGSTOP)
                assert not process.returncode
                yield None if process.returncode is None else spent

    short, long, shorts = timed(60), timed(600), []
    while (result := next(long)) is None:
        shorts += filter(None, [next(short)])
    shorts.append(next(filter(None, short)))
    fixed = next(filter(None, timed(0.01)))
    steps, step = [1000 * (total - fixed) / 6000 for total in shorts], 1000 * (result - fixed) / 60_000
    print(f"1 min: {mean(steps):.2f} ms a step ({', '.join(f'{each:.2f}' for each in steps)})")
    print(f"10 min: {step:.2f} ms a step, {100 * (step / mean(steps) - 1):+.1f} %")


def wait(process, timeout):
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(timeout)


def start_up(folder):
    scripts = {
        "import meg_transformers": "import meg_transformers",
        "--help": "from meg_transformers.cli.main import main; main(['--help'])",
        "transformers' pipeline alone": "from transformers import pipeline",
        "first sample": "import meg_transformers, transformers; transformers.pipeline('meg-generation')(duration=0.01)",
    }
    for name, script in scripts.items():
        run = [sys.executable, "-c", script]
        print(f"{name}: {seconds(lambda: subprocess.run(run, capture_output=True, check=True)):.2f} s")  # noqa: B023
    cache = tempfile.mkdtemp(dir=folder.resolve())
    for state in ("cold", "warm"):
        with_cache = os.environ | {"TORCHINDUCTOR_CACHE_DIR": cache}
        run = subprocess.run([sys.executable, "-c", TIMED_COMPILING], capture_output=True, check=True, env=with_cache)
        print(f"compiling gpt2meg-stream's attention, {state}: {float(run.stdout):.0f} s")


if __name__ == "__main__":
    run_parts(__doc__, {"speed": speed, "memory": memory, "length": length, "start-up": start_up})
