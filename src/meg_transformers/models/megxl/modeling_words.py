"""MEG-XL's heads that predict a text vector for each word."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import initialization as init
from transformers.utils import ModelOutput, can_return_tuple

from meg_transformers.errors import InputError
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig
from meg_transformers.models.megxl.layers import SensorEmbedding
from meg_transformers.models.megxl.modeling_megxl import MEGXLModel, MEGXLPreTrainedModel
from meg_transformers.models.shapes import check_shape

NO_WORD = -100
_GEOMETRY = ("sensor_positions", "sensor_orientations", "sensor_types")


@dataclass
class WordDecodingOutput(ModelOutput):
    """What a word decoder returns.

    Attributes:
        loss: The SigLIP loss, if labels were given.
        embeddings: The predicted text vectors, `(batch, words, word_vector_size)`.
        logits: Their cosines with the vocabulary's vectors, `(batch, words, vocabulary)`.
        hidden_states: On request, those of `MEGXLModel`, each `(batch, channels, tokens, hidden_size)`.
    """

    loss: Tensor | None = None
    embeddings: Tensor | None = None
    logits: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None


def siglip_loss(predictions: Tensor, targets: Tensor) -> Tensor:
    """Tell each word's target from the other words' of the batch. Both arguments are `(words, size)`.

    Repeats of a word are neither positives nor negatives.
    """
    with torch.autocast(predictions.device.type, enabled=False):
        predictions, targets = F.normalize(predictions.float(), dim=-1), F.normalize(targets.float(), dim=-1)
        logits = 10 * predictions @ targets.T - 10
        negatives = targets @ targets.T < 0.999
        return (F.softplus(-logits.diagonal()).sum() + F.softplus(logits[negatives]).sum()) / max(1, len(targets))


def _word_tokens(config: MEGXLConfig, states: Tensor) -> tuple[Tensor, Tensor]:
    """The first token of each word's window, and the one after its last."""
    words = states.shape[2] * config.hop_length // config.word_samples
    if words == 0:
        raise InputError(f"The input is shorter than one word's window of {config.word_samples} samples.")
    edges = torch.arange(words + 1, device=states.device) * config.word_samples
    return edges[:-1] // config.hop_length, (edges[1:] + config.hop_length - 1) // config.hop_length


def _mlp(config: MEGXLConfig, input_size: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(input_size, config.head_hidden_size),
        nn.LayerNorm(config.head_hidden_size),
        nn.GELU(),
        nn.Dropout(config.head_dropout),
        nn.Linear(config.head_hidden_size, config.word_vector_size),
    )


class FlatHead(nn.Module):
    """The paper's heads: average each channel over a word's tokens, and read all channels side by side."""

    def __init__(self, config: MEGXLConfig) -> None:
        super().__init__()
        self.config = config
        size = config.num_channels * config.hidden_size
        self.mlp = nn.Linear(size, config.word_vector_size) if config.word_head == "linear" else _mlp(config, size)

    def forward(self, states: Tensor, channel_mask: Tensor, *geometry: Tensor) -> Tensor:
        """`(batch, words, num_channels * hidden_size)`, zero for masked channels."""
        if states.shape[1] != self.config.num_channels:
            raise InputError(
                f"This word head reads {self.config.num_channels} channels, got {states.shape[1]}. Use the model's "
                "own feature extractor, or train with word_head='pooled', which fits any helmet."
            )
        first, stop = _word_tokens(self.config, states)
        token = torch.arange(states.shape[2], device=states.device)
        inside = ((first[:, None] <= token) & (token < stop[:, None])).to(states.dtype)
        means = inside / inside.sum(-1, keepdim=True) @ states
        return (means * channel_mask[..., None, None]).transpose(1, 2).flatten(2)


class PooledHead(nn.Module):
    """A small head for any helmet: sum the sensors with weights that follow from their geometry.

    The weights have signs, as a spatial filter's do. A word's tokens stay apart, because its window also holds the
    responses to its neighbours, and only their timing tells them from its own.
    """

    def __init__(self, config: MEGXLConfig) -> None:
        super().__init__()
        self.config = config
        self.tokens_per_word = math.ceil(config.word_samples / config.hop_length)
        self.norm = nn.RMSNorm(config.hidden_size, eps=1e-6)
        self.reduce = nn.Linear(config.hidden_size, config.virtual_sensor_size)
        self.sensor_embedding = SensorEmbedding(config.fourier_size, 128)
        self.filters = nn.Sequential(nn.GELU(), nn.Linear(128, config.num_virtual_sensors))
        self.mlp = _mlp(config, self.tokens_per_word * config.num_virtual_sensors * config.virtual_sensor_size)

    def forward(self, states: Tensor, channel_mask: Tensor, *geometry: Tensor) -> Tensor:
        """`(batch, words, tokens * num_virtual_sensors * virtual_sensor_size)`."""
        weights = self.filters(self.sensor_embedding(*geometry)) * channel_mask[..., None]
        weights = F.normalize(weights, dim=1)
        features = self.reduce(self.norm(states))
        # What a sensor holds throughout the input describes the sensor, not the word.
        features = features - features.mean(2, keepdim=True)
        virtual = torch.einsum("bck,bcnd->bnkd", weights, features)
        first, _ = _word_tokens(self.config, states)
        windows = virtual[:, first[:, None] + torch.arange(self.tokens_per_word, device=states.device)]
        return windows.flatten(2)


class MEGXLForWordDecoding(MEGXLPreTrainedModel):
    """MEG-XL with a head that ranks a vocabulary for each word's window. The windows lie end to end in the input."""

    task = "words"
    word_vectors: Tensor

    def __init__(self, config: MEGXLConfig) -> None:
        super().__init__(config)
        self.megxl = MEGXLModel(config)
        self.head = PooledHead(config) if config.word_head == "pooled" else FlatHead(config)
        self.word_vectors = nn.Buffer(torch.empty(len(config.vocabulary), config.word_vector_size))
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, MEGXLForWordDecoding):
            init.normal_(module.word_vectors)

    def set_vocabulary(self, words: Sequence[str], vectors: Tensor) -> None:
        """Replace the words to choose among, and their `(words, word_vector_size)` vectors."""
        if vectors.shape != (len(words), self.config.word_vector_size):
            raise InputError(
                f"{len(words)} words need vectors of shape ({len(words)}, {self.config.word_vector_size}), got "
                f"{tuple(vectors.shape)}. Embed them with the model's own text model, {self.config.text_model}."
            )
        self.config.vocabulary = list(words)
        self.word_vectors = vectors.to(self.word_vectors)

    def pool(self, **inputs: Tensor | None) -> Tensor:
        """Give what the head's last layers read, `(batch, words, features)`, from the inputs of `MEGXLModel`."""
        return self._encode(inputs, output_hidden_states=False)[0]

    def _encode(
        self, inputs: Mapping[str, Tensor | None], output_hidden_states: bool | None
    ) -> tuple[Tensor, tuple[Tensor, ...] | None]:
        encoded = self.megxl(**inputs, output_hidden_states=output_hidden_states, return_dict=True)
        states, mask = encoded.last_hidden_state, inputs.get("channel_mask")
        real = states.new_ones(states.shape[:2]) if mask is None else mask.to(states.dtype)
        return self.head(states, real, *(inputs[name] for name in _GEOMETRY)), encoded.hidden_states

    @can_return_tuple
    def forward(
        self,
        input_values: Tensor | None = None,
        sensor_positions: Tensor | None = None,
        sensor_orientations: Tensor | None = None,
        sensor_types: Tensor | None = None,
        channel_mask: Tensor | None = None,
        codes: Tensor | None = None,
        labels: Tensor | None = None,
        word_features: Tensor | None = None,
        output_hidden_states: bool | None = None,
    ) -> WordDecodingOutput:
        """Predict each word's text vector.

        The arguments are those of `MEGXLModel.forward`, and two more. `labels` are `(batch, words)` indices into
        `config.vocabulary`, with -100 for windows that only give context. `word_features` is the result of `pool`
        in place of all the inputs, so that a probe runs its frozen transformer only once.
        """
        hidden_states = None
        if word_features is None:
            inputs = {"input_values": input_values, "channel_mask": channel_mask, "codes": codes}
            inputs |= zip(_GEOMETRY, (sensor_positions, sensor_orientations, sensor_types), strict=True)
            word_features, hidden_states = self._encode(inputs, output_hidden_states)
        embeddings = self.head.mlp(word_features)
        logits = F.normalize(embeddings.detach(), dim=-1) @ F.normalize(self.word_vectors, dim=-1).T
        loss = None
        if labels is not None:
            check_shape("labels", labels, *embeddings.shape[:2], fix="Give one for each word's window.")
            loss = siglip_loss(embeddings[labels != NO_WORD], self.word_vectors[labels[labels != NO_WORD]])
        return WordDecodingOutput(loss=loss, embeddings=embeddings, logits=logits, hidden_states=hidden_states)


class MEGXLForLinearProbing(MEGXLForWordDecoding):
    """A word decoder that trains one linear layer, and keeps the transformer frozen and in evaluation mode."""

    def __init__(self, config: MEGXLConfig) -> None:
        config.word_head = "linear"
        super().__init__(config)
        self.train()

    def frozen_parts(self) -> list[nn.Module]:
        """Give all but the head."""
        return [self.megxl]

    def train(self, mode: bool = True) -> Self:
        """Set the mode of the head alone."""
        super().train(mode)
        self.megxl.requires_grad_(False).eval()
        return self
