"""The AR model's config."""

from typing import Literal

from huggingface_hub.dataclasses import strict

from meg_transformers.errors import InputError
from meg_transformers.models.forecasting.modeling import ForecasterConfig


@strict
class ARConfig(ForecasterConfig):
    """The AR model's settings.

    Args:
        order: How many earlier samples a prediction uses.
        ridge: The least penalty, as a share of the mean diagonal of each channel's Gram matrix. A channel whose
            rollouts would grow gets a larger one.
        noise: What a rollout adds to each prediction: `residual`, noise as large as the channel's training error, or
            `unit`, the paper's N(0, 1), which overstates the power.
        loss_window: How many samples at a window's end are scored.
    """

    model_type = "ar"

    order: int = 255
    ridge: float | int = 1e-6
    noise: Literal["residual", "unit"] = "residual"
    loss_window: int = 128

    def validate_architecture(self) -> None:
        """Refuse settings that have no meaning."""
        self.require_positive("order", "loss_window")
        if self.ridge <= 0:
            raise InputError(f"ridge must be above 0, got {self.ridge}.")

    @property
    def window_length(self) -> int:
        return self.order + self.loss_window

    def shortened(self, length: int) -> dict[str, object]:
        """Lower the order to at most half of the window."""
        order = min(self.order, length // 2)
        return {"order": order, "loss_window": min(self.loss_window, length - order)}
