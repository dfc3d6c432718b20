"""What the speed benchmarks share: the models at the paper's size, and a fair way to time them."""

import time

import torch
from transformers import GPT2Config, GPT2LMHeadModel

from meg_transformers.kernels import reuse_freed_memory
from meg_transformers.training.recipe import load_recipe

CHANNELS, CONTEXT, WIDTH, LAYERS = 306, 256, 96, 12

reuse_freed_memory()  # for the baselines too


def stock():
    sizes = {"vocab_size": 256, "n_positions": CONTEXT, "n_embd": WIDTH, "n_layer": LAYERS, "n_head": 12}
    no_dropout = {"resid_pdrop": 0, "embd_pdrop": 0, "attn_pdrop": 0}
    return GPT2LMHeadModel(GPT2Config(**sizes, **no_dropout, bos_token_id=0, eos_token_id=0)).eval()


def ours(preset, **sizes):
    recipe = load_recipe(preset)
    recipe.config.update(sizes)
    return recipe.model_class(recipe.config).eval()


def seconds(work, repeats=1, device="cpu"):
    (wait := torch.get_device_module(device).synchronize)()
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    wait()
    return (time.perf_counter() - start) / repeats


def take_turns(runners, steps, turn, device="cpu"):
    """Return each runner's seconds a step. They take short turns, so that a machine's drift slows all alike."""
    totals = dict.fromkeys(runners, 0.0)
    for _ in range(steps // turn):
        for name, runner in runners.items():
            totals[name] += turn * seconds(runner.__next__, turn, device)
    return {name: total / steps for name, total in totals.items()}
