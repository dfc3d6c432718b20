"""MEG-XL (arXiv:2602.02494): a criss-cross transformer over the codes of minutes of MEG."""

from dataclasses import dataclass
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import initialization as init
from transformers.utils import ModelOutput, can_return_tuple

from meg_transformers.errors import InputError
from meg_transformers.kernels import in_tiles, require, rows_where, tile_size, upload
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.batches import masked_mean
from meg_transformers.models.biocodec.modeling_biocodec import BioCodecModel
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig
from meg_transformers.models.megxl.geometry import ELECTRODE
from meg_transformers.models.megxl.layers import (
    CrissCrossLayer,
    FourierEmbedding,
    SensorEmbedding,
    TokenEmbedding,
)
from meg_transformers.models.megxl.masking import block_mask
from meg_transformers.models.shapes import check_shape

_NO_EEG = (
    "sensor_types must be 0 or 1 for MEG. Only a MEG-XL that has seen EEG takes 2, for electrodes. To teach it EEG, "
    "pre-train it further on some: meg-transformers train MODEL EEG_DATA."
)


@dataclass
class MEGXLOutput(ModelOutput):
    """What MEG-XL returns, with or without its pre-training head.

    Attributes:
        loss: Cross-entropy at the masked tokens of real channels, in nats a code.
        logits: `(batch, channels, tokens, num_quantizers, codebook_size)`, when nothing is masked.
        last_hidden_state: `(batch, channels, tokens, hidden_size)`.
        codes: The codes of the unmasked input, `(batch, channels, tokens, num_quantizers)`.
        level_loss: The loss of each level, `(num_quantizers,)`.
        level_accuracy: The share of masked codes predicted exactly, `(num_quantizers,)`.
        hidden_states: On request, the embeddings and each layer's output, in the shape of `last_hidden_state`.
    """

    loss: Tensor | None = None
    logits: Tensor | None = None
    last_hidden_state: Tensor | None = None
    codes: Tensor | None = None
    level_loss: Tensor | None = None
    level_accuracy: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None


class MEGXLPreTrainedModel(MEGPreTrainedModel):
    """What MEG-XL and its heads share."""

    config: MEGXLConfig
    base_model_prefix = "megxl"
    main_input_name = "input_values"
    supports_gradient_checkpointing = True
    _no_split_modules = ("CrissCrossLayer",)

    def frozen_parts(self) -> list[nn.Module]:
        """Return the codec."""
        return [self.base_model.codec]

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, nn.Linear | nn.Embedding | nn.LayerNorm | nn.RMSNorm):
            module.reset_parameters()
        elif isinstance(module, FourierEmbedding):
            init.normal_(module.frequencies, std=module.std)
        elif isinstance(module, TokenEmbedding):
            init.normal_(module.mask_token)


class MEGXLModel(MEGXLPreTrainedModel):
    """The frozen codec and the transformer, without a head.

    References:
        Jayalath and Parker Jones (2026). MEG-XL: Data-Efficient Brain-to-Text via Long-Context Pre-Training.
    """

    def __init__(self, config: MEGXLConfig) -> None:
        super().__init__(config)
        self.codec = BioCodecModel(config.codec_config).requires_grad_(False).eval()
        self.token_embedding = TokenEmbedding(config)
        self.sensor_embedding = SensorEmbedding(config.fourier_size, config.hidden_size, config.num_sensor_types)
        layers = [CrissCrossLayer(config) for _ in range(config.num_hidden_layers)]
        self.layers = nn.ModuleList(layers)
        self.post_init()
        # Not in `_init_weights`, which transformers skips for a module that has no tensor of its own.
        with torch.no_grad():
            self.token_embedding.codebooks.copy_(self.codec.quantizer.codebooks())
            for index, layer in enumerate(layers if config.local_attention_init else ()):
                layer.time_attn.look_at(1 if index % 2 else -1)

    def train(self, mode: bool = True) -> Self:
        """Set the mode of all but the codec, which stays frozen."""
        super().train(mode)
        # `from_pretrained` makes every parameter trainable again.
        self.codec.requires_grad_(False).eval()
        return self

    def set_codec(self, codec: BioCodecModel) -> None:
        """Take the weights of a trained codec that was built from `config.codec_config`."""
        self.codec.load_state_dict(codec.state_dict())
        self.token_embedding.codebooks.copy_(codec.quantizer.codebooks())

    @torch.no_grad()
    def add_electrodes(self) -> None:
        """Make room for EEG. Its sensor type starts as the mean of the others, and all else stays as it is."""
        if self.config.num_sensor_types <= ELECTRODE:
            self.config.num_sensor_types, known = 3, self.sensor_embedding.kind.weight
            rows = torch.cat([known, known.mean(0, keepdim=True)])
            self.sensor_embedding.kind = nn.Embedding.from_pretrained(rows, freeze=False)

    def to_codes(self, input_values: Tensor | None, codes: Tensor | None) -> Tensor:
        """Encode the signal, or check the codes given in its place."""
        if input_values is not None and codes is None:
            return self.codec.encode(input_values).codes
        if codes is None or input_values is not None:
            raise InputError("Pass either input_values or their codes, and not both.")
        levels = self.config.codec_config.num_quantizers
        check_shape("codes", codes, "batch", "channels", "tokens", levels, fix="Pass codec.encode(...).codes.")
        return codes.long()

    @can_return_tuple
    def forward(
        self,
        input_values: Tensor | None = None,
        sensor_positions: Tensor | None = None,
        sensor_orientations: Tensor | None = None,
        sensor_types: Tensor | None = None,
        channel_mask: Tensor | None = None,
        token_mask: Tensor | None = None,
        codes: Tensor | None = None,
        output_hidden_states: bool | None = None,
    ) -> MEGXLOutput:
        """Compute a hidden state for every token of every channel.

        Args:
            input_values: The scaled signal from the feature extractor, `(batch, channels, time)`.
            sensor_positions: `(batch, channels, 3)`, centred and scaled.
            sensor_orientations: `(batch, channels, 3)`.
            sensor_types: `(batch, channels)`: 0 for gradiometers, 1 for magnetometers, 2 for EEG electrodes.
            channel_mask: `(batch, channels)`, false for padding and bad channels, which then affect no other channel.
                Without it every channel is attended to, as in the authors' code.
            token_mask: `(batch, tokens)`, true where the signal is hidden.
            codes: `codec.encode(input_values).codes`, in place of `input_values`.
            output_hidden_states: Whether to give `hidden_states`. By default the config says.
        """
        codes = self.to_codes(input_values, codes)
        batch, channels, tokens, _ = codes.shape
        check_shape("sensor_positions", sensor_positions, batch, channels, 3)
        check_shape("sensor_orientations", sensor_orientations, batch, channels, 3)
        check_shape("sensor_types", sensor_types, batch, channels)
        assert sensor_types is not None
        require(((sensor_types >= 0) & (sensor_types < self.config.num_sensor_types)).all(), _NO_EEG)
        if channel_mask is not None:
            check_shape("channel_mask", channel_mask, batch, channels)
            usable = channel_mask.any(dim=1).all()
            require(usable, "channel_mask leaves an example no channel. It is true for the channels to use.")
            channel_mask = None if channel_mask.is_cpu and channel_mask.all() else channel_mask.bool()
        if token_mask is None:
            token_mask = codes.new_zeros(batch, tokens)
        check_shape("token_mask", token_mask, batch, tokens)

        sensors = self.sensor_embedding(sensor_positions, sensor_orientations, sensor_types)
        states = self.token_embedding(codes, token_mask.bool()[:, None]) + sensors[:, :, None]
        earlier = self.collect_states(output_hidden_states)
        for layer in self.layers:
            if earlier is not None:
                earlier.append(states)
            states = layer(states, channel_mask)
        every = None if earlier is None else (*earlier, states)
        return MEGXLOutput(last_hidden_state=states, codes=codes, hidden_states=every)


class MEGXLForPreTraining(MEGXLPreTrainedModel):
    """MEG-XL with the head that predicts the codes of masked tokens."""

    task = "pretraining"

    def __init__(self, config: MEGXLConfig) -> None:
        super().__init__(config)
        codec = config.codec_config
        self.megxl = MEGXLModel(config)
        self.output_head = nn.Linear(config.hidden_size, codec.num_quantizers * codec.codebook_size)
        self.post_init()

    @can_return_tuple
    def forward(
        self,
        input_values: Tensor | None = None,
        sensor_positions: Tensor | None = None,
        sensor_orientations: Tensor | None = None,
        sensor_types: Tensor | None = None,
        channel_mask: Tensor | None = None,
        token_mask: Tensor | None = None,
        codes: Tensor | None = None,
        return_loss: bool = True,
        output_hidden_states: bool | None = None,
        eval_token_mask: Tensor | None = None,
    ) -> MEGXLOutput:
        """Score the masked tokens, or give every token's logits if nothing is to be masked.

        The arguments are those of `MEGXLModel.forward`. In training mode a missing `token_mask` is drawn at random,
        and in evaluation mode it is `eval_token_mask`, unless `return_loss` is false.
        """
        codes = self.megxl.to_codes(input_values, codes)
        batch, channels, tokens, levels = codes.shape
        if token_mask is None and return_loss and not self.training:
            token_mask = eval_token_mask
        elif token_mask is None and return_loss:
            token_mask = upload(torch.stack([block_mask(self.config, tokens) for _ in range(batch)]), codes.device)
        geometry = (sensor_positions, sensor_orientations, sensor_types)
        encoded = self.megxl(None, *geometry, channel_mask, token_mask, codes, output_hidden_states, return_dict=True)
        states = encoded.last_hidden_state
        if token_mask is None or not return_loss:
            logits = self.output_head(states).unflatten(-1, (levels, -1))
            return MEGXLOutput(logits=logits, **encoded)

        scored = token_mask.bool()[:, None].expand(-1, channels, -1)
        if channel_mask is not None:
            scored = scored & channel_mask.bool()[..., None]
        counted, *rows = rows_where(scored, states, codes)
        tile = tile_size(states.device, self.config.tile_tokens or scored.numel())
        scores = in_tiles(self._score, self.output_head, *rows, dim=0, size=tile, recompute=False)
        loss, accuracy = masked_mean(scores, counted)
        return MEGXLOutput(loss=loss.mean(), level_loss=loss.detach(), level_accuracy=accuracy.detach(), **encoded)

    def _score(self, states: Tensor, targets: Tensor) -> Tensor:
        """Return the loss and the hit of each code, as `(tokens, 2, levels)`."""
        logits = self.output_head(states).unflatten(-1, (targets.shape[1], -1)).float()
        losses = F.cross_entropy(logits.flatten(0, 1), targets.flatten(), reduction="none").view_as(targets)
        hits = logits.gather(-1, targets[..., None])[..., 0] == logits.detach().amax(-1)
        return torch.stack([losses, hits], dim=1)
