"""Peak memory and time of one MEG-XL step at the paper's size, from the signal onwards.

python benchmarks/megxl_memory.py train|infer [--channels 306] [--seconds 150] [--bf16] [--device cpu]
"""

import argparse
import json
import resource
import sys
import time

import timing
import torch

from meg_transformers.kernels import find_device
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig
from meg_transformers.models.megxl.modeling_megxl import MEGXLForPreTraining


def peak_bytes(device):
    """Return the most that a GPU's tensors have taken, what MPS's driver holds, or the most of the whole process."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if device.type == "mps":
        return torch.mps.driver_allocated_memory()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def one_step(device, channels, seconds, bf16, training=True, plain=False):
    torch.manual_seed(0)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    model = MEGXLForPreTraining(MEGXLConfig(tile_tokens=None) if plain else MEGXLConfig()).to(device).train(training)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-4)
    inputs = {
        "input_values": torch.randn(1, channels, 50 * seconds),
        "sensor_positions": torch.randn(1, channels, 3) / 3,
        "sensor_orientations": torch.nn.functional.normalize(torch.randn(1, channels, 3), dim=-1),
        "sensor_types": torch.randint(2, (1, channels)),
    }

    def step():
        with torch.set_grad_enabled(training), torch.autocast(device.type, torch.bfloat16, enabled=bf16):
            output = model(**{name: value.to(device) for name, value in inputs.items()})
        if training:
            output.loss.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, error_if_nonfinite=True)
            optimizer.step()

    cpu = time.process_time()
    wall = timing.seconds(step, device=device)
    return {
        "tokens": channels * -(-50 * seconds // model.config.hop_length),
        "peak_gb": round(peak_bytes(device) / 1e9, 2),
        "cpu_seconds": round(time.process_time() - cpu, 1),
        "wall_seconds": round(wall, 2),
        "threads": torch.get_num_threads(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=["train", "infer"])
    parser.add_argument("--channels", type=int, default=306)
    parser.add_argument("--seconds", type=int, default=150)
    parser.add_argument("--bf16", action="store_true", help="mixed precision, as the paper pre-trains")
    parser.add_argument("--plain", action="store_true", help="no tiles and no recomputation; for small sizes only")
    parser.add_argument("--device")
    args = parser.parse_args()
    sizes = args.channels, args.seconds
    print(
        json.dumps(vars(args) | one_step(find_device(args.device), *sizes, args.bf16, args.mode == "train", args.plain))
    )
