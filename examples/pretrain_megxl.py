"""Pre-train MEG-XL: first its codec, then the transformer.

    accelerate launch examples/pretrain_megxl.py
    accelerate launch examples/pretrain_megxl.py --preset megxl --data neuromag/ ctf/ kit/ --codec biocodec/

Without --data it simulates six subjects on three helmets, and holds two of the subjects out.
"""

import argparse

from accelerate import PartialState

import meg_transformers
from meg_transformers.simulation import simulate
from meg_transformers.training.recipe import parse_settings

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", nargs="+", help="recordings, folders, a BIDS root or a prepared data set")
parser.add_argument("--output", default="megxl-pretrained", help="the model folder to write")
parser.add_argument("--preset", default="megxl-tiny", help="megxl-tiny, megxl, or a model to train further")
parser.add_argument("--codec", help="a trained codec; by default one is trained first")
parser.add_argument("--duration", type=float, default=180, help="seconds for each simulated subject")
parser.add_argument("--max-steps", type=int)
parser.add_argument("--set", action="append", metavar="KEY=VALUE", help="change a setting of the preset")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--resume", action="store_true")
parser.add_argument("--overwrite", action="store_true")
args = parser.parse_args()

try:
    data, settings = args.data, {"codec": args.codec} if args.codec else {}
    if not data:
        systems = enumerate(["neuromag", "ctf", "kit"] * 2, start=2)
        data = {
            f"{number:02d}": simulate("words", args.duration, number, system, seed=args.seed, preload=False).raw
            for number, system in systems
        }
        settings |= {"split": "subject", "held_out": 1 / 3}

    trained = meg_transformers.train(
        args.preset,
        data,
        args.output,
        max_steps=args.max_steps,
        settings=settings | parse_settings(args.set),
        seed=args.seed,
        resume=args.resume,
        overwrite=args.overwrite,
    )
except meg_transformers.InputError as error:
    raise SystemExit(f"Error: {error}") from None

state = PartialState()
state.print(f"Held-out scores{'' if args.data else ' on simulated data'}:", *trained.scores, sep="\n  ")
state.print(f"Saved the model in {args.output}. Processes: {state.num_processes}.")
state.destroy_process_group()
