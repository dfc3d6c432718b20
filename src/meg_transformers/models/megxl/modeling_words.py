"""MEG-XL's heads that predict a text vector for each word."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import initialization as init
from transformers.utils import ModelOutput, can_return_tuple

from meg_transformers.errors import InputError
from meg_transformers.kernels import for_solvers, rows_where
from meg_transformers.models.batches import masked_mean
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig
from meg_transformers.models.megxl.layers import SensorEmbedding
from meg_transformers.models.megxl.linear_decoder import LinearDecoder, LinearLayout
from meg_transformers.models.megxl.modeling_megxl import MEGXLModel, MEGXLPreTrainedModel
from meg_transformers.models.shapes import check_shape

NO_WORD = -100
_GEOMETRY = ("sensor_positions", "sensor_orientations", "sensor_types")
_SHARPNESS = 10.0  # from a cosine to a logit
_WHITENING_FLOOR = 0.01  # of the mean power of the word vectors' directions


@dataclass
class WordDecodingOutput(ModelOutput):
    """What a word decoder returns.

    Attributes:
        loss: The network's loss, if labels were given.
        embeddings: The network's predicted text vectors, `(batch, words, word_vector_size)`.
        logits: Their cosines with the vocabulary's vectors, mixed with the linear path's scores if the model has one
            and got `input_values`; `(batch, words, vocabulary)`.
        hidden_states: On request, those of `MEGXLModel`, each `(batch, channels, tokens, hidden_size)`.
    """

    loss: Tensor | None = None
    embeddings: Tensor | None = None
    logits: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None


def siglip_loss(predictions: Tensor, targets: Tensor, known: Tensor | None = None) -> Tensor:
    """Tell each word's target from the other words' of the batch. Both are `(words, size)`.

    Repeats of a word are neither positives nor negatives. Rows that are not `known` `(words,)` take no part.
    """
    known = torch.ones_like(targets[:, 0], dtype=torch.bool) if known is None else known
    with torch.autocast(predictions.device.type, enabled=False):
        predictions, targets = F.normalize(predictions.float(), dim=-1), F.normalize(targets.float(), dim=-1)
        logits = _SHARPNESS * predictions @ targets.T - _SHARPNESS
        negatives = (targets @ targets.T < 0.999) & known
        return masked_mean(F.softplus(-logits.diagonal()) + (F.softplus(logits) * negatives).sum(-1), known)


def info_nce_loss(predictions: Tensor, targets: Tensor, known: Tensor | None = None) -> Tensor:
    """Pick each word's target among the batch's, by softmax. The arguments are those of `siglip_loss`.

    A frequent word is as often a rival as it is the answer, so its frequency does not raise its score.
    """
    known = torch.ones_like(targets[:, 0], dtype=torch.bool) if known is None else known
    with torch.autocast(predictions.device.type, enabled=False):
        logits = _SHARPNESS * F.normalize(predictions.float(), dim=-1) @ F.normalize(targets.float(), dim=-1).T
        return masked_mean(-logits.where(known, -1e4).log_softmax(-1).diagonal(), known)


def _word_tokens(config: MEGXLConfig, states: Tensor) -> tuple[Tensor, Tensor]:
    """Return the first token of each word's window, and the one after its last."""
    words = states.shape[2] * config.hop_length // config.word_samples
    if words == 0:
        raise InputError(f"The input is shorter than one word's window of {config.word_samples} samples.")
    edges = torch.arange(words + 1, device=states.device) * config.word_samples
    return edges[:-1] // config.hop_length, (edges[1:] + config.hop_length - 1) // config.hop_length


def _word_windows(config: MEGXLConfig, states: Tensor) -> Tensor:
    """Return the indices of each word's tokens, `(words, tokens)`."""
    first, _ = _word_tokens(config, states)
    return first[:, None] + torch.arange(config.tokens_per_word, device=states.device)


def _mlp(config: MEGXLConfig, input_size: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(input_size, config.head_hidden_size),
        nn.LayerNorm(config.head_hidden_size),
        nn.GELU(),
        nn.Dropout(config.head_dropout),
        nn.Linear(config.head_hidden_size, config.word_vector_size),
    )


class WordHead(nn.Module):
    """Pools hidden states into a vector for each word, from which its `mlp` predicts the word's target."""

    mlp: nn.Module

    def fit_targets(self, vectors: Tensor) -> None:
        """Learn what `targets` needs from the `(words, word_vector_size)` vectors of the vocabulary."""

    def targets(self, vectors: Tensor) -> Tensor:
        """Return what the head is to predict for words with these text vectors."""
        return vectors

    def loss(self, predictions: Tensor, targets: Tensor, known: Tensor) -> Tensor:
        """Compare the `known` rows of two `(words, word_vector_size)` tensors."""
        return siglip_loss(predictions, targets, known)


class FlatHead(WordHead):
    """The paper's heads: average each channel over a word's tokens, and read all channels side by side."""

    def __init__(self, config: MEGXLConfig) -> None:
        super().__init__()
        self.config = config
        size = config.num_channels * config.hidden_size
        self.mlp = nn.Linear(size, config.word_vector_size) if config.word_head == "linear" else _mlp(config, size)

    def forward(self, states: Tensor, channel_mask: Tensor, *geometry: Tensor) -> Tensor:
        """Return `(batch, words, num_channels * hidden_size)`, zero for masked channels."""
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


class PooledHead(WordHead):
    """A small head for any helmet: sum the sensors with weights that follow from their geometry.

    The weights have signs, as a spatial filter's do. A word's tokens stay apart, because its window also holds the
    responses to its neighbours, and only their timing tells them from its own.
    """

    def __init__(self, config: MEGXLConfig) -> None:
        super().__init__()
        self.config = config
        self.norm = nn.RMSNorm(config.hidden_size, eps=1e-6)
        self.reduce = nn.Linear(config.hidden_size, config.virtual_sensor_size)
        self.sensor_embedding = SensorEmbedding(config.fourier_size, 128, config.num_sensor_types)
        self.filters = nn.Sequential(nn.GELU(), nn.Linear(128, config.num_virtual_sensors))
        self.mlp = _mlp(config, config.tokens_per_word * config.num_virtual_sensors * config.virtual_sensor_size)

    def forward(self, states: Tensor, channel_mask: Tensor, *geometry: Tensor) -> Tensor:
        """Return `(batch, words, tokens * num_virtual_sensors * virtual_sensor_size)`."""
        weights = self.filters(self.sensor_embedding(*geometry)) * channel_mask[..., None]
        weights = F.normalize(weights, dim=1)
        features = self.reduce(self.norm(states))
        # What a sensor holds throughout the input describes the sensor, not the word.
        features = features - features.mean(2, keepdim=True)
        virtual = torch.einsum("bck,bcnd->bnkd", weights, features)
        return virtual[:, _word_windows(self.config, states)].flatten(2)


class LowRankHead(WordHead):
    """A pooled head that learns from few words: temporal filters, spatial filters and one linear layer.

    It predicts whitened word vectors. T5's own are so alike that a word's examples would teach mostly what it shares
    with its neighbours.
    """

    mlp: nn.Linear
    whitening: Tensor

    def __init__(self, config: MEGXLConfig) -> None:
        super().__init__()
        self.config = config
        self.reduce = nn.Linear(config.tokens_per_word * config.hidden_size, config.temporal_filters, bias=False)
        self.sensor_embedding = SensorEmbedding(config.fourier_size, 128, config.num_sensor_types)
        self.filters = nn.Sequential(nn.GELU(), nn.Linear(128, config.num_virtual_sensors, bias=False))
        # No bias: the cosines must not depend on how many channels were summed.
        self.mlp = nn.Linear(config.num_virtual_sensors * config.temporal_filters, config.word_vector_size, bias=False)
        self.whitening = nn.Buffer(torch.eye(config.word_vector_size))

    def forward(self, states: Tensor, channel_mask: Tensor, *geometry: Tensor) -> Tensor:
        """Return `(batch, words, num_virtual_sensors * temporal_filters)`."""
        weights, real = self.filters(self.sensor_embedding(*geometry)), channel_mask[..., None]
        # Filters that begin with a common offset would all see the same.
        weights = F.normalize(
            real * (weights - (real * weights).sum(1, keepdim=True) / real.sum(1, keepdim=True)), dim=1
        )
        changes = F.rms_norm(states - states.mean(2, keepdim=True), states.shape[2:], eps=1e-6)
        features = self.reduce(changes[:, :, _word_windows(self.config, states)].flatten(3))
        return torch.einsum("bck,bcwr->bwkr", weights, features).flatten(2)

    def fit_targets(self, vectors: Tensor) -> None:
        """Find the map that makes the vocabulary's vectors as nearly orthogonal as their number allows."""
        _, sizes, directions = torch.linalg.svd(F.normalize(for_solvers(vectors).float(), dim=-1), full_matrices=False)
        gains = sizes / (sizes.square() + _WHITENING_FLOOR * sizes.square().mean())
        self.whitening.copy_(directions.T * gains @ directions)

    def targets(self, vectors: Tensor) -> Tensor:
        """Whiten text vectors."""
        return F.normalize(vectors, dim=-1) @ self.whitening

    def loss(self, predictions: Tensor, targets: Tensor, known: Tensor) -> Tensor:
        """Use the softmax loss, under which rare words rank fairly."""
        return info_nce_loss(predictions, targets, known)


class MEGXLForWordDecoding(MEGXLPreTrainedModel):
    """MEG-XL with a head that ranks a vocabulary for each word's window. The windows lie end to end in the input.

    Attributes:
        linear_baseline: Ridge regression on the same training words, for reports. It has no part in the output.
        linear_path: The linear decoder whose scores are mixed with the network's.

    References:
        Jayalath and Parker Jones (2026). MEG-XL: Data-Efficient Brain-to-Text via Long-Context Pre-Training.
    """

    task = "words"
    word_vectors: Tensor

    def __init__(self, config: MEGXLConfig) -> None:
        super().__init__(config)
        self.megxl = MEGXLModel(config)
        pooled = LowRankHead if config.temporal_filters else PooledHead
        self.head: WordHead = pooled(config) if config.word_head == "pooled" else FlatHead(config)
        layout = config.linear_layout and LinearLayout(**config.linear_layout)
        self.linear_baseline = LinearDecoder(layout, config.word_samples) if layout else None
        self.linear_path = LinearDecoder(layout, config.word_samples) if layout and config.linear_path else None
        self.word_vectors = nn.Buffer(torch.empty(len(config.vocabulary), config.word_vector_size))
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, MEGXLForWordDecoding):
            init.normal_(module.word_vectors)
        elif isinstance(module, LowRankHead):
            # With few examples of a word, random first weights would remain as noise in its score.
            init.normal_(module.mlp.weight, std=0.03 / module.mlp.in_features**0.5)

    def set_vocabulary(self, words: Sequence[str], vectors: Tensor) -> None:
        """Replace the words to choose among, and their `(words, word_vector_size)` vectors."""
        if vectors.shape != (len(words), self.config.word_vector_size):
            raise InputError(
                f"{len(words)} words need vectors of shape ({len(words)}, {self.config.word_vector_size}), got "
                f"{tuple(vectors.shape)}. Embed them with the model's own text model, {self.config.text_model}."
            )
        self.config.vocabulary = list(words)
        self.word_vectors = vectors.to(self.word_vectors)

    def set_linear(self, baseline: LinearDecoder, path: LinearDecoder | None = None, share: float = 0.0) -> None:
        """Take fitted linear decoders of one layout, and the path's share of the scores."""
        self.linear_baseline, self.linear_path = baseline.to(self.device), path and path.to(self.device)
        settings = {"linear_layout": asdict(baseline.layout), "linear_path": path is not None, "linear_share": share}
        self.config.update(settings)

    def unit_targets(self, vectors: Tensor) -> Tensor:
        """Turn `(words, word_vector_size)` text vectors into the unit vectors that `embeddings` are compared with."""
        return F.normalize(self.head.targets(vectors), dim=-1)

    def mix(self, cosines: Tensor, linear: Tensor) -> Tensor:
        """Join the network's scores and the linear path's."""
        return torch.lerp(cosines, linear.to(cosines.dtype), float(self.config.linear_share))

    def pool(self, window_scales: Tensor | None = None, **inputs: Tensor | None) -> Tensor:
        """Return what the head's last layers read, `(batch, words, features)`, from the feature extractor's inputs."""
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
        window_scales: Tensor | None = None,
    ) -> WordDecodingOutput:
        """Predict each word's text vector.

        The arguments are those of `MEGXLModel.forward`, and three more. `labels` are `(batch, words)` indices into
        `config.vocabulary`, with -100 for windows that only give context. `word_features` is the result of `pool`
        in place of all the inputs, so that a probe runs its frozen transformer only once. `window_scales`,
        `(batch, channels, words)`, lets the linear path undo the scaling of each window.
        """
        hidden_states = None
        inputs = {"input_values": input_values, "channel_mask": channel_mask, "codes": codes}
        inputs |= zip(_GEOMETRY, (sensor_positions, sensor_orientations, sensor_types), strict=True)
        if word_features is None:
            word_features, hidden_states = self._encode(inputs, output_hidden_states)
        embeddings = self.head.mlp(word_features)
        logits = F.normalize(embeddings.detach(), dim=-1) @ self.unit_targets(self.word_vectors).T
        if self.linear_path is not None and input_values is not None:
            logits = self.mix(
                logits, self.linear_path(inputs | {"window_scales": window_scales}, self.config.vocabulary)
            )
        loss = None
        if labels is not None:
            check_shape("labels", labels, *embeddings.shape[:2], fix="Give one for each word's window.")
            known, ids, predictions = rows_where(labels != NO_WORD, labels, embeddings)
            loss = self.head.loss(predictions, self.head.targets(self.word_vectors[ids * known]), known)
        return WordDecodingOutput(loss=loss, embeddings=embeddings, logits=logits, hidden_states=hidden_states)


class MEGXLForLinearProbing(MEGXLForWordDecoding):
    """A word decoder that trains one linear layer, and keeps the transformer frozen and in evaluation mode."""

    def __init__(self, config: MEGXLConfig) -> None:
        config.word_head, config.linear_path = "linear", False
        super().__init__(config)
        self.train()

    def frozen_parts(self) -> list[nn.Module]:
        """Return all but the head."""
        return [self.megxl]

    def train(self, mode: bool = True) -> Self:
        """Set the mode of the head alone."""
        super().train(mode)
        self.megxl.requires_grad_(False).eval()
        return self
