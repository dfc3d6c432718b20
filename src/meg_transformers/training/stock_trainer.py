"""What any `Trainer` does in addition when its model is one of ours."""

from typing import TYPE_CHECKING

from transformers import TrainerCallback, TrainerControl

from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.training.devices import use_one_gpu

if TYPE_CHECKING:
    from transformers import Trainer


def adjust_stock_trainer(trainer: "Trainer") -> None:
    """Keep a trainer that has just been built to one GPU, and let its model fit what no gradient does."""
    use_one_gpu(trainer.args, trainer)
    trainer.add_callback(_Finishing(trainer))


class _Finishing(TrainerCallback):
    """Lets the model fit its buffers before each checkpoint, and at the end."""

    def __init__(self, trainer: "Trainer") -> None:
        self.trainer = trainer
        self.step = -1

    def on_step_end(self, args: object, state: object, control: TrainerControl, **kwargs: object) -> None:
        if control.should_save:
            self.on_train_end(args, state, control)

    on_epoch_end = on_step_end

    def on_train_end(self, args: object, state: object, control: TrainerControl, **kwargs: object) -> None:
        trainer = self.trainer
        # A shard cannot run alone.
        if not trainer.is_fsdp_enabled and self.step != trainer.state.global_step:
            self.step = trainer.state.global_step
            # The outermost one: the examples of a classifier are not those of its backbone.
            model = next(part for part in trainer.model.modules() if isinstance(part, MEGPreTrainedModel))
            model.finish_own_training(trainer.train_dataset)
