"""Train MEG-XL to decode words.

accelerate launch examples/finetune_words.py                      # from scratch, on one simulated listener
accelerate launch examples/finetune_words.py --set pretrained=megxl-pretrained
accelerate launch examples/finetune_words.py --data bids/ --preset megxl-words --set pretrained=my-megxl
"""

from accelerate import PartialState

import meg_transformers
from meg_transformers.cli.scripts import run_script
from meg_transformers.simulation import simulate


def main(data, output, preset, **options):
    trained = meg_transformers.train(preset, data or simulate("words", 1200, preload=False).raw, output, **options)
    state = PartialState()
    state.print(*trained.scores, f"Saved the model in {output}. Processes: {state.num_processes}.", sep="\n")


if __name__ == "__main__":
    run_script(main, __doc__, preset="megxl-words-tiny", output="megxl-decoder")
