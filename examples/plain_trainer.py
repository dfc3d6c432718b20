"""Train a preset with the stock Trainer.

python examples/plain_trainer.py RECORDING OUTPUT [STEPS]
"""

import sys

from transformers import Trainer, TrainingArguments

import meg_transformers


def main(recording, output, steps=300):
    model, extractor = meg_transformers.from_preset("gpt2meg-tiny", recording)
    dataset = extractor.as_dataset(recording, config=model.config)
    arguments = TrainingArguments(output, max_steps=int(steps), learning_rate=3e-3, per_device_train_batch_size=2)
    trainer = Trainer(model, arguments, train_dataset=dataset, processing_class=extractor)
    trainer.train()
    trainer.save_model()


if __name__ == "__main__":
    main(*sys.argv[1:])
