"""GPT2MEG's state in a rollout."""

import copy
from typing import Any

import torch
from torch import Tensor

from meg_transformers.generation.state import RolloutOptions, TokenState, last_steps
from meg_transformers.kernels import Stepper, batch_size, new_cache, plan_rollout

_TILE_TOKENS = 4096


class GPT2MEGState(TokenState):
    """A key/value cache, with the recent samples from which it can be rebuilt.

    Absolute positions cannot slide: when the table is used up, the latest `context - generate_shift` samples are
    encoded again from position 0. With rotary positions the cache is a ring, and nothing is ever encoded twice.
    """

    def __init__(self, model: Any, subjects: Tensor, options: RolloutOptions) -> None:
        config = model.config
        self.capacity = config.attention_window
        self.kept = self.capacity - (0 if config.rotary else options.shift(config.generate_shift, self.capacity))
        # Each layer of a sliding window reaches one window further back.
        reach = config.num_hidden_layers * (self.capacity - 1) + 1 + config.response_length
        self.memory = reach if config.rotary else self.capacity
        rows = len(subjects) * config.num_channels
        work = config.num_channels * model.num_parameters(exclude_embeddings=True)
        scores = options.steps * rows * config.num_hidden_layers * config.num_attention_heads * self.capacity
        dtype, compiled = plan_rollout(model.head.weight, work, scores, options.precision, options.disable_compile)
        if (reduced := dtype is not None) or model.training:
            model = copy.deepcopy(model).eval().to(dtype)
            for layer in model.transformer.layers if reduced else ():
                layer.tanh_gelu = False  # as in bfloat16 itself: see `Block.gelu_form`
        self.model, self.subjects = model, subjects
        self.channels = torch.arange(config.num_channels, device=subjects.device)[None]
        self.cache = new_cache(model.transformer, rows, self.capacity, reduced, compiled) if options.use_cache else None
        self.step = Stepper(model.transformer, rows)
        self.ids: Tensor | None = None
        self.conditions: Tensor | None = None
        self.length = 0  # positions since the last encoding from 0

    def feed(self, samples: Tensor, conditions: Tensor) -> None:
        """Take in samples, and compute the logits that follow them."""
        rotary, conditions = self.model.config.rotary, conditions[:, :-1]
        first = self.ids is None
        if first or not rotary or self.cache is None:
            self.ids = last_steps(self.ids, samples, self.memory)
        self.conditions = last_steps(self.conditions, conditions, self.memory)
        self.length = min(samples.shape[-1], self.memory) if first else self.length + 1
        # As in the paper, a cycle draws `generate_shift` samples. A prompt that fits the table is used whole.
        restart = not rotary and self.length > self.capacity - (not first)
        if restart:
            self.length = self.kept
        if first or restart or self.cache is None:
            hidden = self._encode(min(self.length, self.memory))
        else:
            embeddings = self.model.embed(samples, self.conditions[:, -self.length :], self.subjects, self.channels)
            hidden = self.step(embeddings, self.cache, self.length - 1)
        self.next_logits = self.model.head(hidden[:, 0]).unflatten(0, samples.shape[:2])

    def _encode(self, length: int) -> Tensor:
        """Encode the latest samples from position 0, a tile of channels at a time."""
        assert self.ids is not None and self.conditions is not None
        count = self.channels.shape[1]
        tile = batch_size(self.channels.device, on_cpu=_TILE_TOKENS // length, elsewhere=count)
        results = []
        for item in range(len(self.subjects)):
            conditions, subjects = self.conditions[item : item + 1, -length:], self.subjects[item : item + 1]
            for start in range(0, count, tile):
                stop = min(start + tile, count)
                ids = self.ids[item : item + 1, start:stop, -length:]
                embeddings = self.model.embed(ids, conditions, subjects, self.channels[:, start:stop])
                rows = slice(item * count + start, item * count + stop)
                results.append(self.model.transformer(embeddings, 1, self.cache, rows))
        return torch.cat(results)

    def logits(self, drawn: Tensor) -> Tensor:
        """Give the logits of all channels."""
        return self.next_logits
