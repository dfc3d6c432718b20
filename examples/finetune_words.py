"""Train MEG-XL to decode words.

    accelerate launch examples/finetune_words.py --pretrained megxl-pretrained
    accelerate launch examples/finetune_words.py --preset megxl-words --pretrained megxl/ --data bids/

Without --data it simulates one listener. Without --pretrained it trains from scratch, the codec first.
"""

import argparse

from accelerate import PartialState

import meg_transformers
from meg_transformers.simulation import simulate
from meg_transformers.training.recipe import parse_settings

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", nargs="+", help="recordings with their words, or a prepared data set")
parser.add_argument("--events", help="a table of words, for a single recording")
parser.add_argument("--output", default="megxl-decoder", help="the model folder to write")
parser.add_argument("--preset", default="megxl-words-tiny", help="megxl-words-tiny, megxl-words, or a word decoder")
parser.add_argument("--pretrained", help="a pre-trained MEG-XL to start from")
parser.add_argument("--duration", type=float, default=1200, help="seconds to simulate")
parser.add_argument("--max-steps", type=int)
parser.add_argument("--set", action="append", metavar="KEY=VALUE", help="change a setting of the preset")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--resume", action="store_true")
parser.add_argument("--overwrite", action="store_true")
args = parser.parse_args()

try:
    trained = meg_transformers.train(
        args.preset,
        args.data or simulate("words", args.duration, seed=args.seed, preload=False).raw,
        args.output,
        events=args.events,
        max_steps=args.max_steps,
        settings=({"pretrained": args.pretrained} if args.pretrained else {}) | parse_settings(args.set),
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
