"""JointMEG's config."""

from typing import Literal

from huggingface_hub.dataclasses import strict

from meg_transformers.errors import InputError
from meg_transformers.models.forecasting.transformer import TransformerConfig


@strict
class JointMEGConfig(TransformerConfig):
    """JointMEG's sizes, beside those of its transformer. Lags and lengths are in samples.

    Args:
        rank: Principal components: the dimensions that the data fills. By default all channels.
        num_covariates: Covariates.
        condition_size: The length of a condition's vector. With 0, each condition has a response of its own.
        response_length: How long the response to a stimulus lasts.
        ar_order: The lags of each component's regression on itself.
        var_order: The lags of the leading components' regression on one another.
        var_components: How many those are.
        num_regimes: The most regimes. Short data gets fewer.
        regime_components: The leading components, whose dynamics and noise depend on the regime.
        regime_lags: The lags of these that a regime reads.
        regime_features: The principal components of those lags that it keeps.
        num_sources: The leading components, among which rollouts vary the strength of independent sources slowly.
        stride: The samples that one position of the transformer stands for.
        sliding_window: How many positions, itself included, a position attends to.
        loss_window: How many samples follow the context in a training window.
    """

    model_type = "jointmeg"

    hidden_size: int = 128
    num_hidden_layers: int = 4
    num_attention_heads: int = 4
    hidden_act: Literal["gelu_new", "gelu"] = "gelu"
    rank: int | None = None
    num_covariates: int = 0
    condition_size: int = 0
    response_length: int = 60
    ar_order: int = 48
    var_order: int = 4
    var_components: int = 64
    num_regimes: int = 12
    regime_components: int = 64
    regime_lags: int = 16
    regime_features: int = 128
    num_sources: int = 0
    stride: int = 4
    sliding_window: int = 24
    loss_window: int = 148

    def validate_architecture(self) -> None:
        """Refuse sizes that have no meaning."""
        self.require_positive("components", "response_length", "ar_order", "var_order", "var_components", "num_regimes")
        self.require_positive("regime_components", "regime_lags", "regime_features", "sliding_window", "loss_window")
        self.require_positive("stride")
        if min(self.num_covariates, self.condition_size, self.num_sources) < 0:
            raise InputError("num_covariates, condition_size and num_sources cannot be negative.")
        if max(self.var_order, self.regime_lags) > self.ar_order:
            raise InputError(
                f"var_order ({self.var_order}) and regime_lags ({self.regime_lags}) must be at most ar_order "
                f"({self.ar_order}). Lower them too."
            )
        if self.head_size % 2:
            raise InputError(f"Rotary positions need heads of even width, got {self.head_size}. Change hidden_size.")

    @property
    def components(self) -> int:
        """The number of principal components."""
        return self.num_channels if self.rank is None else min(self.rank, self.num_channels)

    @property
    def leading(self) -> int:
        """The number of components that the regimes act on."""
        return min(self.regime_components, self.components)

    @property
    def num_cores(self) -> int:
        """One for each subject; a group has a last one of all its subjects, which serves those that it has not seen."""
        return self.num_subjects + (self.num_subjects > 1)

    @property
    def window_length(self) -> int:
        return self.response_length + self.ar_order + self.loss_window

    @property
    def shortest_context(self) -> int:
        return self.ar_order

    @property
    def shortest_window(self) -> int:
        return self.ar_order + self.ar_order // 3 + 1

    def shortened(self, length: int) -> dict[str, object]:
        """Keep all lags within the first third of the samples."""
        most = max(1, length // 3)
        return {name: most for name in ("ar_order", "var_order", "regime_lags") if getattr(self, name) > most}
