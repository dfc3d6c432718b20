"""The repeat baseline's config."""

from huggingface_hub.dataclasses import strict

from meg_transformers.models.forecasting.modeling import ForecasterConfig


@strict
class RepeatConfig(ForecasterConfig):
    """The repeat baseline has no settings beyond the sizes of the data."""

    model_type = "repeat"

    @property
    def window_length(self) -> int:
        """Samples in a scored window."""
        return self.scored_length + 1

    @property
    def scored_length(self) -> int:
        """How many samples at a window's end are scored."""
        return 64
