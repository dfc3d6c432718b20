"""Speed of training beside stock GPT-2, and where a step of GPT2MEG and of MEG-XL spends its time."""

import torch
from common import run_parts
from timing import CHANNELS, CONTEXT, ours, stock, take_turns

from meg_transformers.kernels import Checks, fast_bfloat16

REDUCED = fast_bfloat16("cpu")  # as the presets choose


def windows(count, device="cpu"):
    """Windows of 8 channels and 256 tokens, whose last 128 are scored."""
    return torch.randint(256, (count, 8, CONTEXT + 1), device=device)


def stock_loss(ids):
    def loss(model):
        logits = model(ids.flatten(0, 1)[:, :-1], use_cache=False, logits_to_keep=128).logits
        return torch.nn.functional.cross_entropy(logits.flatten(0, 1).float(), ids[..., -128:].flatten())

    return loss


def our_loss(ids):
    channels = torch.randint(CHANNELS, ids.shape[:2], device=ids.device)
    return lambda model: model(ids, channel_ids=channels, labels=ids, loss_only=True).loss


def megxl_loss(model, channels=16):
    """The paper's 150 s, from codes as pre-training caches them."""
    codes, places = torch.randint(256, (1, channels, 625, 6)), torch.randn(1, channels, 3)
    return model(None, places, places, torch.zeros(1, channels), codes=codes).loss


def steps(model, loss, bf16):
    """Yield after each whole optimiser step."""
    optimiser, checks = torch.optim.AdamW(model.train().parameters(), fused=True), Checks()  # as `train` defers them
    while True:
        with checks.deferred(), torch.autocast(model.device.type, torch.bfloat16, enabled=bf16):
            value = loss(model)
        value.backward()
        optimiser.step()
        optimiser.zero_grad()
        yield


def speed(folder):
    theirs, loss = stock_loss(ids := windows(8)), our_loss(ids)
    runners = {"stock GPT-2": steps(stock(), theirs, False), "gpt2meg": steps(ours("gpt2meg"), loss, REDUCED)}
    if REDUCED:
        runners["stock GPT-2, bfloat16"] = steps(stock(), theirs, True)
        runners["gpt2meg, float32"] = steps(ours("gpt2meg"), loss, False)
    take_turns(runners, 1, 1)  # warms up
    rates = {name: 64 * CONTEXT / step for name, step in take_turns(runners, 8, 1).items()}
    for name, value in rates.items():
        print(f"{name:32} {value:7.0f} tokens/s {value / rates['stock GPT-2']:5.2f}x")


def profile(folder):
    for preset, loss in (("gpt2meg", our_loss(windows(8))), ("megxl", megxl_loss)):
        runner = steps(ours(preset), loss, REDUCED)
        next(runner)
        with torch.profiler.profile() as profiler:
            next(runner)
        times = {each.key: each.self_cpu_time_total / 1e6 for each in profiler.key_averages()}
        print(f"{preset}: {sum(times.values()):.1f} s a step")
        for name in sorted(times, key=times.get, reverse=True)[:10]:
            print(f"  {name:40} {times[name] / sum(times.values()):4.0%}")


if __name__ == "__main__":
    run_parts(__doc__, {"speed": speed, "profile": profile})
