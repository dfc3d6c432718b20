"""The repeat baseline's config."""

from huggingface_hub.dataclasses import strict

from meg_transformers.models.forecasting.modeling import ForecasterConfig


@strict
class RepeatConfig(ForecasterConfig):
    """The repeat baseline has no settings beyond the sizes of the data."""

    model_type = "repeat"
    window_length, scored_length = 65, 64
