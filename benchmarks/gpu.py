"""Check an accelerator against the CPU, and time it: `python benchmarks/gpu.py [--device cuda:1] [PART ...]`.

Without an accelerator everything runs at a small size: the check on the tests' stand-in device, the times on the CPU.
"""

import argparse
import contextlib
import copy
import sys
import time
from pathlib import Path

import torch
from generation import our_steps, stock_steps
from megxl_memory import one_step
from timing import CHANNELS, CONTEXT, ours, stock, take_turns
from torch._dynamo.utils import counters
from training import our_loss, steps, stock_loss, windows

from meg_transformers.hub.resources import preset_names
from meg_transformers.kernels import fast_bfloat16, find_device, full_precision
from meg_transformers.models.forecasting.stepping import GraphStepper

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import stand_in_device
from contract_cases import moved, preset_case

TOLERANCE = 0.01  # of a result's norm; a code that rounds the other way costs more than the arithmetic does


def results(model, inputs, device):
    """Return the loss, all gradients, and for a forecaster the predictions of a rollout."""
    model, inputs = copy.deepcopy(model).to(device), moved(inputs, device)
    with full_precision(device):
        loss = model(**inputs).loss
        loss.backward()
        gradients = [each.grad.flatten().cpu() for each in model.parameters() if each.grad is not None]
        found = {"loss": loss.detach().cpu(), "gradients": torch.cat(gradients)}
        if model.task == "forecasting":
            options = {"seed": 0, "coupled": False, "return_dict_in_generate": True, "output_logits": True}
            rollout = model.generate(inputs["input_ids"][..., :-1], max_new_tokens=4, precision="float32", **options)
            found["rollout"] = torch.stack(rollout.logits).cpu()
    return found


def error(found, expected):
    return float((found - expected).norm() / expected.norm().clamp(min=1e-12))


def check(device):
    names, small, failed = preset_names(), device.type == "cpu", []
    with stand_in_device.present() if small else contextlib.nullcontext(device) as other:
        print(f"Relative errors of {other} against the CPU, on two channels")
        for preset in [name for name in names if f"{name}-tiny" not in names] if small else names:
            case = preset_case(preset, repeatable=True)
            found, expected = (results(*case, each) for each in (other, torch.device("cpu")))
            errors = {name: error(found[name], expected[name]) for name in expected}
            failed += [] if all(each < TOLERANCE for each in errors.values()) else [preset]
            print(f"{preset:22}", *(f"{name} {value:.0e}" for name, value in errors.items()), sep="  ", flush=True)
    return failed


def report(title, seconds, unit, scale):
    """Print each runner's pace, beside that of the quickest stock GPT-2."""
    best = min(value for name, value in seconds.items() if name.startswith("stock"))
    print(title)
    for name, value in seconds.items():
        print(f"{name:32} {scale / value:10.1f} {unit} {best / value:6.2f}x stock", flush=True)


def generation(device):
    small, dtypes = device.type == "cpu", [torch.float32, torch.bfloat16][: 1 + fast_bfloat16(device)]
    channels, failed = 8 if small else CHANNELS, []
    runners = {f"stock GPT-2, {dtype}": stock_steps(stock().to(device, dtype), 128, channels) for dtype in dtypes}
    for preset, length in (("gpt2meg", 128), ("gpt2meg-stream", CONTEXT)):
        model = ours(preset, num_channels=channels).to(device)
        runners[preset] = our_steps(model, length, disable_compile=True)
        if not small:
            runners[f"{preset}, compiled"] = our_steps(model, length, disable_compile=False)
            failed += [] if compiled_error(model, length) < 2 * TOLERANCE else [f"{preset}, compiled"]
    # A turn is a whole cycle of re-encoding, and as many steps as an accelerator takes ahead of the host.
    take_turns(runners, 128, 128, device)
    report(f"{channels} channels", take_turns(runners, 128 if small else 512, 128, device), "steps/s", 1)
    return failed


def compiled_error(model, length):
    """Compare the first compiled step with the plain one. Later ones would follow other draws."""
    prompt = torch.randint(256, (1, model.config.num_channels, length))
    step = model.rollout(prompt, max_new_tokens=1, coupled=False, disable_compile=False).state.step
    if not isinstance(step, GraphStepper) or counters["inductor"]["cudagraph_skips"]:
        print("The step was not compiled, or not captured as a CUDA graph.")
        return float("inf")
    options = {"max_new_tokens": 2, "seed": 0, "coupled": False, "return_dict_in_generate": True, "output_logits": True}
    found = error(*(model.generate(prompt, disable_compile=off, **options).logits[1] for off in (False, True)))
    print(f"compiled against plain: {found:.0e}")
    return found


def training(device):
    ids, reduced = windows(1 if device.type == "cpu" else 64, device), fast_bfloat16(device)
    runners = {
        f"stock GPT-2{', bfloat16' * bf16}": steps(stock().to(device), stock_loss(ids), bf16)
        for bf16 in {False, reduced}
    }
    runners |= {name: steps(ours(name).to(device), our_loss(ids), reduced) for name in ("gpt2meg", "gpt2meg-stream")}
    turn = 1 if device.type == "cpu" else 5
    take_turns(runners, turn, turn, device)
    rows = ids[..., 0].numel()
    report(f"{rows} sequences a step", take_turns(runners, 4 * turn, turn, device), "tokens/s", rows * CONTEXT)


def megxl(device):
    size = (8, 30) if device.type == "cpu" else (CHANNELS, 150)
    for name in ("first step", "second step"):
        print(name, one_step(device, *size, bf16=fast_bfloat16(device)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (check, generation, training, megxl)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--device")
    arguments, start, wrong = parser.parse_args(), time.perf_counter(), []
    chosen = find_device(arguments.device)
    if chosen.type == "cuda":
        torch.cuda.set_device(chosen.index or 0)
    print(f"torch {torch.__version__} on {torch.cuda.get_device_name(chosen) if chosen.type == 'cuda' else chosen}")
    for part in arguments.parts or parts:
        print(f"\n== {part}", flush=True)
        wrong += parts[part](chosen) or []
    print(f"\n{time.perf_counter() - start:.0f} s in all")
    sys.exit(f"These differ from their reference: {', '.join(wrong)}" if wrong else 0)
