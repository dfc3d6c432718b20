"""Train the EEG-to-MEG generator on simultaneous EEG and MEG, and print its held-out scores beside ridge regression.

python examples/train_eeg2meg.py                                  # on simulated data
python examples/train_eeg2meg.py --data my_raw.fif --preset eeg2meg --set encoder=labram
accelerate launch --config_file examples/accelerate/one_machine.yaml examples/train_eeg2meg.py --data bids/
"""

from accelerate import PartialState

import meg_transformers
from meg_transformers.cli.scripts import run_script
from meg_transformers.simulation import simulate


def main(data, output, preset, **options):
    trained = meg_transformers.train(preset, data or simulate(duration=120, eeg=True).raw, output, **options)
    if PartialState().is_main_process:
        print(*trained.scores, sep="\n")
        print(f"Next: meg-transformers synthesize {output} EEG_FILE --output synthetic_raw.fif")


if __name__ == "__main__":
    run_script(main, __doc__, preset="eeg2meg-tiny", output="run")
