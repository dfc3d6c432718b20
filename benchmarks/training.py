"""Speed of training beside stock GPT-2, and where a step of GPT2MEG and of MEG-XL spends its time."""

import torch
from common import run_parts
from timing import CHANNELS, CONTEXT, ours, stock, take_turns

from meg_transformers.kernels import fast_bfloat16

REDUCED = fast_bfloat16("cpu")  # as the presets choose
IDS = torch.randint(256, (8, 8, CONTEXT + 1))  # 64 sequences of 256 tokens, with the loss on the last 128


def stock_loss(model):
    logits = model(IDS.flatten(0, 1)[:, :-1], use_cache=False, logits_to_keep=128).logits
    return torch.nn.functional.cross_entropy(logits.flatten(0, 1).float(), IDS[..., -128:].flatten())


def our_loss(model):
    return model(IDS, channel_ids=torch.randint(CHANNELS, (8, 8)), labels=IDS, loss_only=True).loss


def megxl_loss(model, channels=16):
    """The paper's 150 s, from codes as pre-training caches them."""
    codes, places = torch.randint(256, (1, channels, 625, 6)), torch.randn(1, channels, 3)
    return model(None, places, places, torch.zeros(1, channels), codes=codes).loss


def steps(model, loss, bf16):
    """Yield after each whole optimiser step."""
    optimiser = torch.optim.AdamW(model.train().parameters(), fused=True)
    while True:
        with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
            value = loss(model)
        value.backward()
        optimiser.step()
        optimiser.zero_grad()
        yield


def speed(folder):
    runners = {"stock GPT-2": steps(stock(), stock_loss, False), "gpt2meg": steps(ours("gpt2meg"), our_loss, REDUCED)}
    if REDUCED:
        runners["stock GPT-2, bfloat16"] = steps(stock(), stock_loss, True)
        runners["gpt2meg, float32"] = steps(ours("gpt2meg"), our_loss, False)
    take_turns(runners, 1, 1)  # warms up
    rates = {name: 64 * CONTEXT / step for name, step in take_turns(runners, 8, 1).items()}
    for name, value in rates.items():
        print(f"{name:32} {value:7.0f} tokens/s {value / rates['stock GPT-2']:5.2f}x")


def profile(folder):
    for preset, loss in (("gpt2meg", our_loss), ("megxl", megxl_loss)):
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
