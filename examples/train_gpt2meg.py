"""Train GPT2MEG, or any other forecaster, and generate ten seconds with it.

python examples/train_gpt2meg.py                                  # on simulated data
python examples/train_gpt2meg.py --data my_raw.fif --preset gpt2meg
accelerate launch --config_file examples/accelerate/one_machine.yaml examples/train_gpt2meg.py --data bids/
"""

from accelerate import PartialState
from transformers import pipeline

import meg_transformers
from meg_transformers.cli.scripts import run_script
from meg_transformers.simulation import simulate


def main(data, output, preset, **options):
    trained = meg_transformers.train(preset, data or simulate(duration=300).raw, output, **options)
    if PartialState().is_main_process:
        print(*trained.scores, sep="\n")
        print(pipeline("meg-generation", model=str(output), device=options["device"])(duration=10, seed=0))


if __name__ == "__main__":
    run_script(main, __doc__, preset="gpt2meg-tiny", output="run")
