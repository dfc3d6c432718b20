"""A classifier or regressor of trials, recordings or frames: linear decoders, and a head on any backbone."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AutoModel
from transformers import initialization as init
from transformers.utils import ModelOutput, can_return_tuple

from meg_transformers.errors import InputError, check_known
from meg_transformers.hub.resources import hub_options
from meg_transformers.models.architecture import find_architecture
from meg_transformers.models.base import MEGConfig, MEGPreTrainedModel
from meg_transformers.models.batches import masked_mean
from meg_transformers.models.classifier.backbones import backbone_of, backbone_states, pick_layer
from meg_transformers.models.classifier.configuration_classifier import ClassifierConfig
from meg_transformers.models.classifier.decoders import Decoder
from meg_transformers.models.classifier.linear_part import DECODERS, SubjectFit
from meg_transformers.models.classifier.network import ConvBackbone, Head
from meg_transformers.models.shapes import check_range, check_shape
from meg_transformers.randomness import keeping_random_state
from meg_transformers.recordings.labelling import NO_LABEL
from meg_transformers.storage import StrPath

_BINS_WITHOUT_DATA = 8
_LABEL_SETTINGS = ("id2label", "label2id")


@dataclass
class ClassifierOutput(ModelOutput):
    """What the classifier returns.

    Attributes:
        loss: The cross-entropy in nats, or the squared error in variances of the training labels.
        logits: `(batch, num_labels)`, or for frames `(batch, time, num_labels)`. A number is in its own unit.
        hidden_states: On request, the backbone's, each `(batch, rows, time, width)`.
    """

    loss: Tensor | None = None
    logits: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None


class ClassifierModel(MEGPreTrainedModel):
    """Mixes the scores of linear decoders with those of a network. Until `train` has fitted those, it is the network.

    Attributes:
        backbone: A pre-trained model without its head, or else a small convolutional network.
        head: Reads the backbone's hidden states.
        decoders: The linear decoders by name, whose scores add up to the linear part.
        aligned_decoders: Those that serve for an aligned subject.
        subject_fits: The parts of each subject in `config.subject_fits`.
        network_share: The network's share of the mix, from 0 to 1.
        class_weights: Each class's weight in the loss, `(num_labels,)`.
        label_scale: The mean and the standard deviation of a number.
    """

    config: ClassifierConfig
    task = "classification"
    serves_as_backbone = False
    main_input_name = "signal_values"
    supports_gradient_checkpointing = True

    def __init__(self, config: ClassifierConfig) -> None:
        super().__init__(config)
        self.backbone: nn.Module
        if config.backbone_config is None:
            self.backbone = ConvBackbone(config)
        else:
            architecture = find_architecture(config.backbone_config["model_type"])
            inner = architecture.config.from_dict(copy.deepcopy(config.backbone_config))
            self.backbone = architecture.model_class(inner)(inner)
        self.head = Head(config)
        self.decoders = nn.ModuleDict({name: DECODERS[name](config) for name in config.fitted_decoders})
        self.aligned_decoders = nn.ModuleDict({name: DECODERS[name](config) for name in config.aligned_decoders})
        self.subject_fits = nn.ModuleList(
            SubjectFit(self.decoders_for(entry["aligned"]), entry["aligned"], entry["tuned"])
            for entry in config.subject_fits
        )
        self.register_buffer("network_share", torch.ones(()))
        self.register_buffer("class_weights", torch.ones(config.num_labels))
        self.register_buffer("label_scale", torch.tensor([0.0, 1.0]))
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, nn.Linear | nn.Conv1d):
            init.normal_(module.weight, std=0.6 * module.weight[0].numel() ** -0.5)
            if module.bias is not None:
                init.zeros_(module.bias)
        elif isinstance(module, Decoder):
            module.reset()

    @classmethod
    def on_backbone(cls, backbone: MEGPreTrainedModel, config: ClassifierConfig) -> Self:
        """Put a new head on a copy of a backbone. `config` must say the size of its states."""
        inner = backbone.config.to_diff_dict() | {"architectures": [type(backbone).__name__]}
        unwanted = ("_name_or_path", "auto_map", *_LABEL_SETTINGS)
        config.backbone_config = {name: value for name, value in inner.items() if name not in unwanted}
        model = cls(config)
        model.backbone.load_state_dict(backbone.state_dict())
        return model

    def frozen_parts(self) -> list[nn.Module]:
        """Return the backbone's, such as a codec."""
        return self.backbone.frozen_parts() if isinstance(self.backbone, MEGPreTrainedModel) else []

    def new_parts(self) -> list[str]:
        """Name the head, which is trained in full beside adapters."""
        return ["head"]

    def solved_parameters(self) -> list[str]:
        """Name the linear decoders' read-outs, and a head that is solved on its backbone."""
        parts = ("decoders.", "aligned_decoders.", *["head."] * bool(self.config.backbone_config))
        return [name for name, _ in self.named_parameters() if name.startswith(parts)]

    def lora_targets(self) -> list[str]:
        """Name the backbone's layers that LoRA adapts by default. The head is better trained in full."""
        return [name for name in super().lora_targets() if name.startswith("backbone.")]

    def set_decoders(self, decoders: Mapping[str, Decoder], aligned: Mapping[str, Decoder]) -> None:
        """Take fitted linear decoders, and those for aligned subjects. No subject has parts of their own yet."""
        self.decoders, self.aligned_decoders = (
            nn.ModuleDict(x).to(self.device, self.dtype) for x in (decoders, aligned)
        )
        self.config.fitted_decoders, self.config.aligned_decoders = list(decoders), list(aligned)
        self.subject_fits, self.config.subject_fits = nn.ModuleList(), []

    def decoders_for(self, aligned: bool) -> dict[str, Decoder]:
        """Return the linear decoders of a subject who is `aligned`, or who is not."""
        return cast(dict[str, Decoder], dict(self.aligned_decoders if aligned else self.decoders))

    def set_subject_fit(self, subject: str, fit: SubjectFit, adapted: bool) -> None:
        """Give a subject parts of their own, in place of any earlier ones. `adapted` says that training is over."""
        others = [
            pair for pair in zip(self.config.subject_fits, self.subject_fits, strict=True) if pair[0]["name"] != subject
        ]
        entry = {"name": subject, "aligned": fit.aligned, "tuned": fit.tuned, "adapted": adapted}
        self.config.subject_fits = [*(each for each, _ in others), entry]
        self.subject_fits = nn.ModuleList([*(each for _, each in others), fit.to(self.device, self.dtype)])

    def subject_fit(self, subject: str | None) -> SubjectFit | None:
        """Return a subject's own parts. Data without a name belongs to the subject whom `adapt` added, if it is one."""
        entries = list(enumerate(self.config.subject_fits))
        rows = [row for row, entry in entries if entry["name"] == (subject or "")]
        rows = rows or [row for row, entry in entries if entry["adapted"] and not subject]
        return cast(SubjectFit, self.subject_fits[rows[0]]) if len(rows) == 1 else None

    def states(self, inputs: Mapping[str, Tensor]) -> list[Tensor]:
        """Return the backbone's hidden states for the arguments of `forward`."""
        if isinstance(self.backbone, MEGPreTrainedModel):
            states = backbone_states(self.backbone, {name: x for name, x in inputs.items() if name != "signal_values"})
        else:
            states = self.backbone(self._signal(inputs))
        return states

    def network_scores(self, inputs: Mapping[str, Tensor], states: list[Tensor] | None = None) -> Tensor:
        """Return the network's logits alone. A number is standardised."""
        hidden = pick_layer(states or self.states(inputs), self.config.backbone_layer)
        length = inputs["signal_values"].shape[2] if "signal_values" in inputs else hidden.shape[2]
        return self.head(hidden, length, inputs.get("channel_mask"))

    def linear_scores(self, inputs: Mapping[str, Tensor], subject: str | None = None) -> Tensor:
        """Return the linear part's logits alone. A number is standardised."""
        signal = self._signal(inputs)
        if self.config.label_level != "frame":
            check_shape("signal_values", signal, "batch", "channels", self.config.window_length)
        if (fit := self.subject_fit(subject)) is not None:
            return fit(self.decoders_for(fit.aligned), signal)
        return torch.stack([decoder(signal) for decoder in self.decoders.values()]).sum(0)

    def _signal(self, inputs: Mapping[str, Tensor]) -> Tensor:
        check_shape("signal_values", inputs.get("signal_values"), "batch", self.config.num_channels, "time")
        return inputs["signal_values"].to(self.dtype)

    @can_return_tuple
    def forward(
        self,
        signal_values: Tensor | None = None,
        input_values: Tensor | None = None,
        input_ids: Tensor | None = None,
        subject_ids: Tensor | None = None,
        condition_ids: Tensor | None = None,
        sensor_positions: Tensor | None = None,
        sensor_orientations: Tensor | None = None,
        sensor_types: Tensor | None = None,
        channel_mask: Tensor | None = None,
        electrode_ids: Tensor | None = None,
        labels: Tensor | None = None,
        output_hidden_states: bool | None = None,
        sample_weight: Tensor | None = None,
        subject: str | None = None,
        **other_inputs: Tensor | None,
    ) -> ClassifierOutput:
        """Score each example, or each of its frames. The arguments after the first are the pre-trained backbone's.

        Args:
            signal_values: The scaled signal `(batch, channels, time)`, for the linear part and the convolutional
                backbone.
            input_values: As for MEG-XL or LaBraM.
            input_ids: As for a forecaster, of any length.
            subject_ids: As for a forecaster.
            condition_ids: Ignored, since the stimulus would give the label away.
            sensor_positions: As for MEG-XL.
            sensor_orientations: As for MEG-XL.
            sensor_types: As for MEG-XL.
            channel_mask: As for MEG-XL.
            electrode_ids: As for LaBraM.
            labels: Class ids or numbers `(batch,)`, or for frames `(batch, time)`. -100 and NaN are ignored.
            output_hidden_states: Whether to give `hidden_states`. By default the config says.
            sample_weight: Each trial's weight in the loss, `(batch,)`.
            subject: The name of the subject of all examples. One whom the model has no parts for is not aligned.
            **other_inputs: Any further inputs of the backbone.
        """
        given = {
            "signal_values": signal_values,
            "input_values": input_values,
            "input_ids": input_ids,
            "subject_ids": subject_ids,
            "sensor_positions": sensor_positions,
            "sensor_orientations": sensor_orientations,
            "sensor_types": sensor_types,
            "channel_mask": channel_mask,
            "electrode_ids": electrode_ids,
        }
        accepted = inspect.signature(self.backbone.forward).parameters
        check_known(
            "input", [name for name, x in other_inputs.items() if x is not None and name not in accepted], given
        )
        inputs = {name: value for name, value in (given | other_inputs).items() if value is not None}
        wanted = self.collect_states(output_hidden_states) is not None
        runs_network = wanted or self.training or not self.decoders or self.network_share > 0
        states = self.states(inputs) if runs_network else []
        scores = self.network_scores(inputs, states) if runs_network else None
        if self.decoders:
            linear = self.linear_scores(inputs, subject)
            scores = linear if scores is None else linear + self.network_share * (scores - linear)
        assert scores is not None
        loss = None if labels is None else self._loss(scores.float(), labels.to(scores.device), sample_weight)
        return ClassifierOutput(
            loss=loss, logits=self.in_units(scores), hidden_states=tuple(states) if wanted else None
        )

    def in_units(self, scores: Tensor) -> Tensor:
        """Turn a standardised number into its own unit. The logits of classes stay as they are."""
        return self.label_scale[0] + self.label_scale[1] * scores

    def _loss(self, scores: Tensor, labels: Tensor, weights: Tensor | None) -> Tensor:
        if labels.numel() != scores[..., 0].numel():
            raise InputError(f"labels need shape {tuple(scores.shape[:-1])}, got {tuple(labels.shape)}.")
        scores, labels = scores.flatten(0, -2), labels.flatten()
        known = ~labels.isnan() if self.config.predicts_numbers else labels != NO_LABEL
        if self.config.predicts_numbers:
            targets = (labels.float().nan_to_num() - self.label_scale[0]) / self.label_scale[1]
            losses = (scores[:, 0] - targets).where(known, 0).square()
        else:
            ids = check_range("labels", labels * known, 0, self.config.num_labels)
            losses = F.cross_entropy(scores, ids, self.class_weights.float(), reduction="none")
        return masked_mean(losses if weights is None else losses * weights.flatten().to(losses), known)


class HeadOnBackbone:
    """What `AutoModelForSequenceClassification` calls for a model that is no classifier: it adds a new head."""

    @classmethod
    @keeping_random_state()
    def from_pretrained(cls, name: StrPath, *args: Any, config: MEGConfig, **kwargs: Any) -> ClassifierModel:
        """Load the backbone. `config` is its own, with the labels that the caller asked for."""
        head_settings: dict[str, int] = {
            key: kwargs.pop(key) for key in ("backbone_layer", "num_time_bins", "head_size") if key in kwargs
        }
        stored = (
            find_architecture(config.model_type)
            .model_class(config)
            .from_pretrained(name, *args, config=config, **kwargs)
        )
        model = cls._with_head(stored, head_settings)
        model.remember_source(str(name), **hub_options(kwargs))
        return model.eval()

    @classmethod
    def _from_config(cls, config: MEGConfig, **kwargs: Any) -> ClassifierModel:
        return cls._with_head(AutoModel.from_config(config, **kwargs), {})

    @staticmethod
    def _with_head(stored: MEGPreTrainedModel, settings: dict[str, int]) -> ClassifierModel:
        backbone = backbone_of(stored)
        widths = backbone.state_widths()
        config = ClassifierConfig(
            **{"num_time_bins": _BINS_WITHOUT_DATA} | settings,
            **{name: getattr(stored.config, name) for name in _LABEL_SETTINGS},
            num_channels=getattr(stored.config, "num_channels", ClassifierConfig.num_channels),
            num_rows=None,
            state_size=pick_layer(widths, settings.get("backbone_layer") if widths[1:] else None),
        )
        model = ClassifierModel.on_backbone(backbone, config).to(backbone.device, backbone.dtype)
        model.provenance = stored.provenance.checked(stored).marked(model)
        return model
