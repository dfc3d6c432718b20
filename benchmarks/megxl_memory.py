"""Peak memory and time of one MEG-XL step at the paper's size, from the signal onwards.

python benchmarks/megxl_memory.py train|infer [--channels 306] [--seconds 150] [--bf16]
"""

import argparse
import json
import resource
import sys
import time

import torch

from meg_transformers.kernels import reuse_freed_memory
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig
from meg_transformers.models.megxl.modeling_megxl import MEGXLForPreTraining

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("mode", choices=["train", "infer"])
parser.add_argument("--channels", type=int, default=306)
parser.add_argument("--seconds", type=int, default=150)
parser.add_argument("--bf16", action="store_true", help="mixed precision, as the paper pre-trains")
parser.add_argument("--plain", action="store_true", help="no tiles and no recomputation; for small sizes only")
args = parser.parse_args()

reuse_freed_memory()  # as training and the pipelines do
torch.manual_seed(0)
training = args.mode == "train"
model = MEGXLForPreTraining(MEGXLConfig(tile_tokens=None) if args.plain else MEGXLConfig()).train(training)
optimizer = torch.optim.AdamW(model.parameters(), lr=1e-4)
inputs = {
    "input_values": torch.randn(1, args.channels, 50 * args.seconds),
    "sensor_positions": torch.randn(1, args.channels, 3) / 3,
    "sensor_orientations": torch.nn.functional.normalize(torch.randn(1, args.channels, 3), dim=-1),
    "sensor_types": torch.randint(2, (1, args.channels)),
}

wall, cpu = time.perf_counter(), time.process_time()
with torch.set_grad_enabled(training), torch.autocast("cpu", torch.bfloat16, enabled=args.bf16):
    output = model(**inputs)
if training:
    output.loss.backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, error_if_nonfinite=True)
    optimizer.step()

peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
figures = {
    "tokens": output.codes[..., 0].numel(),
    "peak_gb": round(peak / 1e9, 2),
    "cpu_seconds": round(time.process_time() - cpu),
    "wall_seconds": round(time.perf_counter() - wall),
    "threads": torch.get_num_threads(),
}
print(json.dumps(vars(args) | figures))
