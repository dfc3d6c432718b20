"""Run a request, and turn the rollouts' steps into samples in SI units."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.progress import track
from meg_transformers.randomness import some_seed
from meg_transformers.recordings.artefacts import with_notes
from meg_transformers.recordings.events import Events
from meg_transformers.settings import checked
from meg_transformers.tasks.forecasting.requests import LONGEST_PROMPT, Request

_PIECE_STEPS = 100


class Drawing:
    """The rollouts of one request. Making it checks the settings, and `pieces` or `whole` generates.

    Args:
        request: What to generate.
        extractor: The model's.
        seed: Makes the samples repeatable. The artefacts have a stream of their own, and leave the rest as it is.
        artefacts: Add the subject's blinks and heartbeats, if the model has learnt any.
        **settings: Those of `generate`.
    """

    def __init__(
        self,
        request: Request,
        extractor: ForecasterFeatureExtractor,
        seed: int | None = None,
        artefacts: bool = True,
        **settings: object,
    ) -> None:
        self.request, self.extractor, seed = request, extractor, some_seed(seed)
        self.steps, self.channels = len(request.conditions) // request.lanes, len(extractor.channel_names)
        prompts, self.skip, stimuli = request.start(self.channels, seed)
        history = LONGEST_PROMPT if {"logits_processor", "stopping_criteria"} & set(settings) else 256
        options: dict = {"subject_ids": request.subject, "seed": seed, "history": history} | stimuli | settings
        ids = np.stack([extractor.model_input(each) for each in prompts])
        self.rollout = request.model.rollout(ids, max_new_tokens=self.skip + self.steps, **options)
        wanted = checked("artefacts", artefacts, bool) and self.rollout.noise is not None
        random, learnt = np.random.default_rng([seed, 1]), extractor.artefacts_of(request.subject) * wanted
        self.occurrences = [[each.draw(self.steps, random) for each in learnt] for _ in self.rollout.prompt]

    def events(self, rollout: int) -> Events:
        """Return what annotates one of the rollouts: the stimuli, and its own blinks and heartbeats."""
        return with_notes(self.request.events, self.occurrences[rollout], self.steps)

    def pieces(self, dtype: type = np.float32) -> Iterator[np.ndarray]:
        """Yield `(rollouts, channels, time)`, with all channels of the request. Ctrl-C yields what there is."""
        waiting: list[Tensor] = []
        done, reached = 0, -self.skip
        try:
            for block in track(self.rollout.blocks(), "Generating", self.rollout.steps, lambda each: each.shape[-1]):
                reached += block.shape[-1]
                waiting += [block[..., -reached:]] * (reached > 0)
                if waiting and (block.shape[-1] > 1 or len(waiting) >= _PIECE_STEPS):
                    piece, waiting, done = self._decoded(waiting, done, dtype), [], reached
                    yield piece
        except KeyboardInterrupt:
            if waiting:
                yield self._decoded(waiting, done, dtype)
            raise
        if waiting:
            yield self._decoded(waiting, done, dtype)

    def whole(self, dtype: type = np.float64) -> np.ndarray:
        """Return all steps at once."""
        values, done = np.empty((len(self.occurrences), self.request.info["nchan"], self.steps), dtype), 0
        for piece in self.pieces(dtype):
            values[..., done : (done := done + piece.shape[-1])] = piece
        return values[..., :done]

    def _decoded(self, blocks: list[Tensor], start: int, dtype: type) -> np.ndarray:
        request, extractor = self.request, self.extractor
        steps = (blocks[0] if len(blocks) == 1 else torch.cat(blocks, -1)).cpu().numpy()
        stop, auxiliary = start + steps.shape[-1], request.auxiliary_channels
        piece = np.zeros((len(steps), request.info["nchan"], stop - start), dtype)
        for values, ids, occurrences in zip(piece[:, : self.channels], steps, self.occurrences, strict=True):
            values[:] = extractor.unscale(extractor.detokenize(ids), request.subject)
            for each in occurrences:
                values += each.values(start, stop)
        by_lane = auxiliary.reshape(len(auxiliary), request.lanes, self.steps)[..., start:stop].swapaxes(0, 1)
        piece[:, self.channels : self.channels + len(auxiliary)] = by_lane
        return piece
