"""Train the demonstration model that ships in the package, on simulated Neuromag data.

python examples/train_demo_model.py [--output DIR]

The package's own copy is replaced only with --output src/meg_transformers/hub/demo_model --overwrite.
"""

import shutil

from accelerate import PartialState

import meg_transformers
from meg_transformers.cli.scripts import run_script
from meg_transformers.hub.cards import MODEL_WITH_CARD, make_card
from meg_transformers.simulation import simulate
from meg_transformers.storage import Output
from meg_transformers.storage.records import TrainingRecord

NOTE = (
    "This is a demonstration model. It was trained on simulated Neuromag data for a few minutes, and says nothing "
    "about any brain."
)


def main(data, output, preset, max_steps, **options):
    data = data or {"01": simulate(duration=1200, preload=False).raw}
    meg_transformers.train(preset, data, output, max_steps=max_steps or 4000, **options)
    if PartialState().is_main_process:
        with Output(output, MODEL_WITH_CARD, overwrite=True).writing() as folder:
            for file in MODEL_WITH_CARD.recognise(output):
                shutil.copy(file, folder)
            TrainingRecord.read(output).changed(note=NOTE).write(folder)
            make_card(folder).save(folder / "README.md")


if __name__ == "__main__":
    run_script(main, __doc__, preset="gpt2meg-stream-tiny", output="demo_model")
