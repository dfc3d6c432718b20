"""The classifier's settings."""

from typing import Literal

from huggingface_hub.dataclasses import strict

from meg_transformers.errors import InputError
from meg_transformers.models.base import MEGConfig


@strict
class ClassifierConfig(MEGConfig):
    """The sizes of a classifier. `id2label` names its classes; with `num_labels=1` it predicts a number.

    Args:
        hidden_size: The width of the convolutional backbone, which serves where none is pre-trained.
        num_hidden_layers: Its layers, whose dilations double.
        kernel_size: The taps of each of its filters.
        hidden_dropout: Dropout in it.
        backbone_config: The config of a pre-trained backbone, as a dict.
        backbone_layer: Which of the backbone's hidden states the head reads: 0 for the embeddings, -1 for the last.
            By default the last; for a frozen backbone, inner folds choose among the first, the middle and the last.
        num_time_bins: The most stretches of a trial that the head tells apart.
        head_size: The features that the head keeps of a hidden state. By default they follow from the data.
        label_level: Whether a `"trial"`, a `"recording"` or a `"frame"` has a label.
        num_channels: The channels of `signal_values`.
        window_length: The samples of an example, without its context.
        context_length: The samples on either side of a frame that its read-out sees.
        sfreq: The rate of `signal_values` in Hz.
        num_rows: The rows of the hidden states. With `None` the head takes any number, and pools them by attention.
        state_size: Their width, if the backbone is pre-trained.
        state_length: The samples of `signal_values` that one of them stands for.
        bands: The lower and upper edges in Hz of the bands whose covariances `tangent_space` reads.
        fitted_decoders: The linear decoders that training has kept.
        aligned_decoders: Those that serve in their place for a subject who is aligned. None, if that did not help.
        subject_fits: For each subject who has parts of their own, their `"name"`, and whether they are
             `"aligned"`, `"tuned"` with labels, and `"adapted"` after training.
        max_whitened_length: The longest waveform that is whitened across time, which takes memory by its square.
        has_network: False if training has left the network out.
    """

    model_type = "classifier"

    hidden_size: int = 64
    num_hidden_layers: int = 4
    kernel_size: int = 9
    hidden_dropout: float | int = 0.25
    backbone_config: dict | None = None
    backbone_layer: int | None = None
    num_time_bins: int = 24
    head_size: int | None = None
    label_level: Literal["trial", "recording", "frame"] = "trial"
    num_channels: int = 306
    window_length: int = 90
    context_length: int = 0
    sfreq: float | int = 100.0
    num_rows: int | None = 1
    state_size: int | None = None
    state_length: float | int = 1.0
    bands: list | tuple = ((4, 8), (8, 13), (13, 30))
    fitted_decoders: list[str] | tuple[str, ...] = ()
    aligned_decoders: list[str] | tuple[str, ...] = ()
    subject_fits: list[dict] | tuple[dict, ...] = ()
    max_whitened_length: int | None = None
    has_network: bool = True

    def validate_architecture(self) -> None:
        """Refuse settings that cannot be built."""
        self.require_positive("hidden_size", "num_hidden_layers", "num_time_bins", "num_channels", "window_length")
        if self.head_size is not None:
            self.require_positive("head_size")
        if self.kernel_size < 1 or not self.kernel_size % 2:
            raise InputError(f"kernel_size must be odd and at least 1, got {self.kernel_size}.")
        if not self.bands or not all(map(_is_band, self.bands)):
            raise InputError(
                f"bands must be pairs of rising edges in Hz, such as [[8, 13], [13, 30]], got {self.bands}."
            )
        if not 0 <= self.hidden_dropout < 1:
            raise InputError(f"hidden_dropout must be at least 0 and below 1, got {self.hidden_dropout}.")

    @property
    def predicts_numbers(self) -> bool:
        """Whether it is a regression."""
        return bool(self.num_labels == 1)


def _is_band(edges: object) -> bool:
    match edges:
        case [int() | float() as low, int() | float() as high]:
            return 0 <= low < high
    return False
