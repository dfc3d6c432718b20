"""A second loss in training: one feature of the last hidden state must give the trial average of the next sample.

An evoked response lowers the next sample's loss by little, so the plain loss hardly teaches a transformer to work out
the time since an onset. The average is free of noise and needs just that. It adds no weight to the model.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from meg_transformers.data.store import PreparedData
from meg_transformers.models.forecasting.averages import Piece, average_responses, changes_of, reliability
from meg_transformers.progress import track
from meg_transformers.recordings.spans import blocks
from meg_transformers.training.trainer import MEGTrainer

TARGETS = "trial_averages"
_SECONDS = 1.0  # after a change of condition
_READ_SAMPLES = 10_000
_GAIN = 2.0  # brings a response in z units to the size of a normalised feature


class TrialAverages:
    """Each subject's mean response to each condition in the training split, as far as it is reliable."""

    def __init__(self, data: PreparedData) -> None:
        spans, extractor = data.spans("train"), data.extractor
        subjects = np.array([extractor.training_subject_id(data.recordings[i].subject) for i in spans[:, 0]])
        self.length, channels = round(_SECONDS * extractor.sampling_rate), len(extractor.channel_names)
        average = partial(average_responses, length=self.length, channels=channels, until_next=True)
        self.means = {
            subject: _denoised(average(_pieces(data, spans[subjects == subject])))
            for subject in track(np.unique(subjects).tolist(), "Averaging trials")
        }

    def __bool__(self) -> bool:
        return any(self.means.values())

    def targets(self, subject: int, conditions: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Return the average of each next sample `(channels, time)` in z units, for a window's `conditions` `(time,)`.

        It is NaN before the window's first change of condition, long after the last, and for a rare condition.
        """
        targets = np.full((len(channels), len(conditions)), np.nan, np.float32)
        changes = changes_of(conditions)
        for change, room in zip(changes, np.diff(changes, append=len(conditions)), strict=True):
            if (mean := self.means[subject].get(int(conditions[change]))) is not None:
                targets[:, change : change + min(room, self.length)] = mean[:room, channels].T
        return targets


def _pieces(data: PreparedData, spans: np.ndarray) -> Iterator[Piece]:
    for span in spans:
        for start, stop in blocks(span[None, 1:], _READ_SAMPLES):
            arrays = data.read("train", span[0], start, stop)
            yield (
                data.extractor.detokenize(arrays["input_ids"]),
                arrays["condition_ids"],
                data.good(span[0], start, stop),
            )


def _denoised(halves: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Shrink what all stimuli share apart from what each adds, which rests on far fewer trials."""

    def shrunk(both: np.ndarray) -> np.ndarray:
        return (both.mean(0) * reliability(both)).astype(np.float16)

    onsets = {condition: both for condition, both in halves.items() if condition}
    means = {0: shrunk(halves[0])} if 0 in halves else {}
    if onsets:
        shared = np.mean(list(onsets.values()), axis=0)
        means |= {condition: shrunk(shared) + shrunk(both - shared) for condition, both in onsets.items()}
    return means


class ResponseTrainer(MEGTrainer):
    """Adds the squared error of the trial averages, times `weight`, for batches that have them."""

    def __init__(self, weight: float, **options: object) -> None:
        super().__init__(**options)
        self.weight = weight

    def compute_loss(self, model: nn.Module, inputs: dict[str, Tensor], *args: object, **options: object) -> Tensor:
        if TARGETS not in inputs:  # validation, which stays the plain loss
            return super().compute_loss(model, inputs, *args, **options)
        given = {name: value for name, value in inputs.items() if name != TARGETS}
        output = model(**given, output_hidden_states=True, return_dict=True)
        predicted = output.hidden_states[-1][..., -1].float()
        targets = inputs[TARGETS][..., -predicted.shape[-1] :]
        known = targets.isfinite()
        if "channel_mask" in inputs:
            known &= inputs["channel_mask"][..., None]
        errors = torch.where(known, predicted / _GAIN - targets.nan_to_num(), 0)
        return output.loss + self.weight * errors.square().sum() / known.sum().clamp(min=1)
