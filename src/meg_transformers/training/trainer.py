"""`transformers.Trainer`, made to survive: checkpoints count only when whole, and a failure keeps the last good one."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from transformers import PrinterCallback, Trainer, TrainerCallback, TrainerControl, TrainerState
from transformers.trainer import DEFAULT_PROGRESS_CALLBACK

from meg_transformers.errors import InputError
from meg_transformers.kernels import Checks, require, reuse_freed_memory
from meg_transformers.progress import hiding_progress, stage
from meg_transformers.storage import matching, remove_files
from meg_transformers.storage.checkpoints import (
    best_checkpoint,
    check_checkpoint,
    delete_checkpoints,
    last_checkpoint,
    list_checkpoints,
    mark_complete,
    relocate_best,
    sound_checkpoint,
)
from meg_transformers.storage.layout import COMPLETE, TRAINER_ARGUMENTS_PICKLE, TRAINER_STATE
from meg_transformers.storage.records import CheckpointMarker
from meg_transformers.transformers_private import GuardsCheckpoints, load_weights

logger = logging.getLogger(__name__)


class MEGTrainer(GuardsCheckpoints, Trainer):
    """A `Trainer` whose runs can be killed at any moment, and whose saved folders hold no pickle.

    It takes the same arguments. Pass the feature extractor as `processing_class`, so that it is saved too.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.is_fsdp_enabled and not getattr(self.model, "shardable", True):
            raise InputError(
                f"FSDP would undo what a {type(self.model).__name__} learns in its forward pass. "
                "Launch it without sharding, as examples/accelerate/one_machine.yaml does."
            )
        self.remove_callback(PrinterCallback)
        self.remove_callback(DEFAULT_PROGRESS_CALLBACK)  # in a notebook, it is another
        self.add_callback(progress := _Progress())
        self._bar = progress.stack
        self.checks = Checks()
        self.add_callback(_Settling(self.checks))

    def train(self, resume_from_checkpoint: Any = None, **kwargs: Any) -> Any:
        """Train. With `resume_from_checkpoint=True`, continue from the last sound checkpoint, if there is one."""
        reuse_freed_memory()
        with self._bar:  # which is then closed after a failure too
            return self._train_or_resume(resume_from_checkpoint, **kwargs)

    def _train_or_resume(self, resume_from_checkpoint: Any, **kwargs: Any) -> Any:
        if resume_from_checkpoint is not True:
            if resume_from_checkpoint and Path(resume_from_checkpoint, COMPLETE).is_file():
                check_checkpoint(Path(resume_from_checkpoint))
            return super().train(resume_from_checkpoint, **kwargs)
        if (checkpoint := sound_checkpoint(Path(self.args.output_dir), self.args.load_best_model_at_end)) is None:
            return super().train(**kwargs)
        logger.info(f"Resuming from {checkpoint.name}.")
        if self.args.should_save:
            relocate_best(checkpoint)
        self.accelerator.wait_for_everyone()
        state = TrainerState.load_from_json(checkpoint / TRAINER_STATE)
        if not (CheckpointMarker.read(checkpoint).stopped_early or 0 < self.args.max_steps <= state.global_step):
            return super().train(str(checkpoint), **kwargs)
        # The run had ended. Trainer would take one more step before it noticed.
        self.state = state
        load_weights(self, (self.args.load_best_model_at_end and best_checkpoint(checkpoint)) or checkpoint)
        return None

    def training_step(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        """Take one step, and stop if its loss is not finite: on an accelerator, before the next log or checkpoint."""
        with self.checks.deferred():
            loss = super().training_step(*args, **kwargs)
            self._require_finite(loss, "training")
        return loss

    def evaluate(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        """Evaluate, and stop if the loss is not finite, before such weights are saved."""
        metrics = super().evaluate(*args, **kwargs)
        self._require_finite(torch.tensor(metrics.get("eval_loss", 0.0)), "validation")
        return metrics

    def _require_finite(self, loss: torch.Tensor, kind: str) -> None:
        step = self.state.global_step + 1
        require(
            loss.isfinite(),
            lambda: (
                f"The {kind} loss became {loss.item()} at step {step}, so training has stopped. "
                f"{self._what_is_kept()} Lower the rate (--set learning_rate=...) or switch off mixed precision "
                "(--set bf16=false), and train again."
            ),
        )

    def _what_is_kept(self) -> str:
        checkpoint = last_checkpoint(Path(self.args.output_dir))
        return f"The last good checkpoint is {checkpoint}." if checkpoint else "No checkpoint had been written yet."

    def save_model(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        """Save the model, without the pickle of arguments, which holds local paths and which nothing reads back."""
        super().save_model(output_dir, *args, **kwargs)
        if self.args.should_save:
            Path(output_dir or self.args.output_dir, TRAINER_ARGUMENTS_PICKLE).unlink(missing_ok=True)

    @contextmanager
    def saving_checkpoint(self) -> Iterator[None]:
        """Mark the checkpoint as whole once it is written, and only then delete older ones."""
        folder = Path(self.args.output_dir, f"checkpoint-{self.state.global_step}")
        # Trainer would delete old checkpoints before the new one is marked as whole.
        keep, self.args.save_total_limit = self.args.save_total_limit, None
        if self.args.should_save:
            delete_checkpoints([folder])  # a damaged or unfinished one
        foreign = set(matching(folder, ["**/*"]))
        self.accelerator.wait_for_everyone()
        try:
            yield
            self.accelerator.wait_for_everyone()
            if self.args.should_save:
                early = self.control.should_training_stop and self.state.global_step < self.state.max_steps
                mark_complete(folder, foreign, early)
        # safetensors and torch each wrap a failed write in an exception of their own.
        except Exception as error:
            remove_files(set(matching(folder, ["**/*"])) - foreign, folder)
            raise InputError(
                f"Cannot write {folder} ({str(error).splitlines()[0]}); the disk may be full. {self._what_is_kept()} "
                "Free some space, then run it again with --resume."
            ) from error
        finally:
            self.args.save_total_limit = keep
        if self.args.should_save and keep:
            saved = list_checkpoints(folder.parent)
            best = f"checkpoint-{self.state.best_global_step}"
            delete_checkpoints(old for old in saved[: saved.index(folder) + 1][:-keep] if old.name != best)


class _Settling(TrainerCallback):
    """Reads the checks of the latest steps where the host waits in any case, and before anything is saved."""

    def __init__(self, checks: Checks) -> None:
        self.checks = checks

    def on_step_end(self, args: object, state: object, control: TrainerControl, **kwargs: object) -> None:
        if control.should_log or control.should_evaluate or control.should_save or control.should_training_stop:
            self.checks.settle()

    on_epoch_end = on_step_end


class _Progress(TrainerCallback):
    """One bar with the time left and the latest losses, in place of Trainer's printed dicts."""

    def __init__(self) -> None:
        self.stack = ExitStack()
        self.losses: dict[str, str] = {}

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        with hiding_progress(args.disable_tqdm or not state.is_world_process_zero):
            self.advance = self.stack.enter_context(stage("Training", state.max_steps, state.global_step))

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.advance(1, ", ".join(self.losses.values()))
        # Otherwise the steps after the last evaluation could never be the best.
        control.should_evaluate |= state.global_step >= state.max_steps and args.eval_strategy != "no"

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, float], **kwargs: Any) -> None:
        names = {"loss": "loss", "eval_loss": "validation"}
        self.losses |= {name: f"{name}={logs[key]:.3f}" for key, name in names.items() if key in logs}
