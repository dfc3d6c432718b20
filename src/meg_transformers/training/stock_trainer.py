"""What any `Trainer` does in addition when its model is one of ours."""

from typing import TYPE_CHECKING

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.provenance import provenance_of
from meg_transformers.training.devices import use_one_gpu

if TYPE_CHECKING:
    from transformers import Trainer


def adjust_stock_trainer(trainer: "Trainer") -> None:
    """Keep a trainer that has just been built to one GPU, and let its model note its data and fit its buffers."""
    use_one_gpu(trainer.args, trainer)
    trainer.add_callback(_Finishing(trainer))


class _Finishing(TrainerCallback):
    """Adds the data to the model's record, and lets it fit its buffers before each checkpoint and at the end."""

    def __init__(self, trainer: "Trainer") -> None:
        self.trainer = trainer
        self.step = -1

    def _models(self) -> list[MEGPreTrainedModel]:
        """Return ours in the trainer's model, the outermost first."""
        return [part for part in self.trainer.model.modules() if isinstance(part, MEGPreTrainedModel)]

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        data = provenance_of(self.trainer.train_dataset)
        if args.load_best_model_at_end and self.trainer.eval_dataset is not None:
            data = provenance_of(self.trainer.eval_dataset, "validation").then(data)
        for model in self._models():
            # A run that is resumed has just loaded its own weights.
            earlier = model.provenance if state.global_step else model.provenance.checked(model, new_adapters=True)
            model.provenance = earlier.then(data)

    def on_step_end(self, args: object, state: object, control: TrainerControl, **kwargs: object) -> None:
        if control.should_save:
            self._fit_buffers()

    on_epoch_end = on_step_end

    def on_train_end(self, args: object, state: object, control: TrainerControl, **kwargs: object) -> None:
        self._fit_buffers()
        for model in () if self.trainer.is_fsdp_enabled else self._models():
            model.provenance = model.provenance.marked(model)

    def _fit_buffers(self) -> None:
        trainer = self.trainer
        # A shard cannot run alone.
        if not trainer.is_fsdp_enabled and self.step != trainer.state.global_step:
            self.step = trainer.state.global_step
            # The outermost one: the examples of a classifier are not those of its backbone.
            self._models()[0].finish_own_training(trainer.train_dataset)
