"""JointMEG's network at one position, on NumPy's arrays, whose calls cost a fifth of PyTorch's."""

import math
from collections.abc import Iterable
from typing import cast

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor, nn

from meg_transformers.kernels import KeyValueCache
from meg_transformers.models.forecasting.transformer import Block
from meg_transformers.models.jointmeg.network import LARGEST_LOG_ODDS, SwitchingNetwork

Affine = tuple[np.ndarray, np.ndarray]


def as_array(values: Tensor) -> np.ndarray:
    """Return a contiguous copy. PyTorch aligns it to the cache's lines, which NumPy does not."""
    return values.detach().clone(memory_format=torch.contiguous_format).numpy()


def softmax(scores: np.ndarray) -> np.ndarray:
    """Turn the last axis into probabilities, in place."""
    scores -= np.maximum.reduce(scores, -1, keepdims=True)
    np.exp(scores, scores)
    scores /= np.add.reduce(scores, -1, keepdims=True)
    return scores


class ArrayNetwork:
    """Gives what `SwitchingNetwork.transitions` gives, for a trunk whose heads each have their own keys.

    Only layer norms read the residual stream, so all that is added to it is centred beforehand, and each norm's gain
    and bias are folded into the layer that follows it.
    """

    def __init__(self, network: SwitchingNetwork, log_transitions: Tensor, cache: KeyValueCache) -> None:
        self.trunk, self.keys, self.values = network.transformer, cache.keys.numpy(), cache.values.numpy()
        self.capacity, self.heads = cache.capacity, self.trunk.config.num_attention_heads
        self.embedding = _centred(network.observation_embedding)
        self.layers = [
            (
                _after_norm(layer.attention_norm, layer.query_key_value),
                _centred(layer.attention_output),
                _after_norm(layer.mlp_norm, layer.mlp_input),
                _centred(layer.mlp_output),
            )
            for layer in cast("Iterable[Block]", self.trunk.layers)
        ]
        width, count = self.trunk.config.hidden_size, len(log_transitions)
        for (weight, bias), *_ in self.layers:
            weight[:, :width] /= math.sqrt(self.trunk.config.head_size)
            bias[:width] /= math.sqrt(self.trunk.config.head_size)
        self.head, self.floor = _after_norm(self.trunk.norm, network.switching_head), width * self.trunk.norm.eps
        # From the odds of entering and of staying to those of every move.
        eye = np.eye(count, dtype=np.float32)
        self.spreading = np.vstack([np.tile(eye, count), np.diag(eye.ravel())[:: count + 1]])
        self.transitions, self.ones = as_array(log_transitions.softmax(-1)), np.ones((count, 1), np.float32)

    def plan(self, stimuli: Tensor, position: int) -> None:
        """Take the embedded stimuli `(batch, positions, width)` from `position` on."""
        self.first, self.stimuli = position, as_array((stimuli - stimuli.mean(-1, True)).transpose(0, 1))
        self.stimuli += self.embedding[1]
        turns = self.trunk.rotations(position + torch.arange(stimuli.shape[1]))
        self.turns = as_array(torch.view_as_complex(turns))

    def __call__(self, observed: np.ndarray, position: int) -> np.ndarray:
        """Return the probabilities of moving between regimes, `(batch, regimes, regimes)`."""
        hidden, heads = observed.dot(self.embedding[0]), self.heads
        hidden += self.stimuli[position - self.first]
        slot, used = position % self.capacity, min(position + 1, self.capacity)
        for (projection, output, wide, narrow), keys, values in zip(self.layers, self.keys, self.values, strict=True):
            each = self._normed(hidden, projection).reshape(len(hidden), 3, heads, -1)
            each.view(np.complex64)[:, :2] *= self.turns[position - self.first]
            keys[..., slot], values[..., slot] = each[:, 1], each[:, 2]
            weights = softmax(each[:, 0, :, None] @ keys[..., :used])
            hidden += (values[..., :used] @ weights.mT).reshape(len(hidden), -1).dot(output[0])
            hidden += output[1]
            inner = self._normed(hidden, wide)
            inner *= ndtr(inner)
            hidden += inner.dot(narrow[0])
            hidden += narrow[1]
        odds = np.maximum(np.minimum(self._normed(hidden, self.head), LARGEST_LOG_ODDS), -LARGEST_LOG_ODDS)
        # The odds are bounded, so the softmax needs no shift.
        moves = np.exp(odds.dot(self.spreading)).reshape(-1, *self.transitions.shape) * self.transitions
        return moves / (moves @ self.ones)

    def _normed(self, hidden: np.ndarray, layer: Affine) -> np.ndarray:
        result = hidden.dot(layer[0])
        result /= np.sqrt(np.vecdot(hidden, hidden) + self.floor)[:, None]
        result += layer[1]
        return result


def _centred(layer: nn.Linear) -> Affine:
    return as_array((layer.weight - layer.weight.mean(0)).T), as_array(layer.bias - layer.bias.mean())


def _after_norm(norm: nn.LayerNorm, layer: nn.Linear) -> Affine:
    weight = layer.weight * norm.weight * math.sqrt(layer.in_features)
    return as_array(weight.T), as_array(layer.weight @ norm.bias + layer.bias)
