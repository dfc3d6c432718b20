"""Pre-train MEG-XL: first its codec, then the transformer.

accelerate launch examples/pretrain_megxl.py                      # on simulated data, two subjects held out
accelerate launch examples/pretrain_megxl.py --data neuromag/ ctf/ kit/ --preset megxl --set codec=my-codec
"""

from accelerate import PartialState

import meg_transformers
from meg_transformers.cli.scripts import run_script
from meg_transformers.simulation import simulate


def main(data, output, preset, settings, **options):
    if not data:
        systems = enumerate(["neuromag", "ctf", "kit"] * 2, start=2)
        data = {str(number): simulate("words", 180, number, system, preload=False).raw for number, system in systems}
        settings = {"split": "subject", "held_out": 1 / 3} | settings
    trained = meg_transformers.train(preset, data, output, settings=settings, **options)
    state = PartialState()
    state.print(*trained.scores, f"Saved the model in {output}. Processes: {state.num_processes}.", sep="\n")


if __name__ == "__main__":
    run_script(main, __doc__, preset="megxl-tiny", output="megxl-pretrained")
