"""Tell whether a config and a feature extractor belong together."""

from collections.abc import Mapping
from typing import Protocol

from meg_transformers.errors import InputError


class SizedExtractor(Protocol):
    """A feature extractor, as far as it decides a model's sizes."""

    def config_settings(self) -> Mapping[str, object]:
        """Return the model's settings that follow from the data."""


def check_fit(config: Mapping[str, object], extractor: SizedExtractor, where: str) -> None:
    """Refuse a feature extractor that belongs to another model. `config` is the content of `config.json`."""
    for name, needed in extractor.config_settings().items():
        actual = config.get(name, needed)
        # A model may have been given room for more of these than its data had.
        roomy = name in ("num_conditions", "num_subjects") and isinstance(actual, int) and actual > int(str(needed))
        if actual != needed and not roomy:
            raise InputError(
                f"{where}, the model has {name}={actual} but the feature extractor has {needed}, so they do not "
                "belong together. Use the feature extractor that the model was trained with, and push the two together."
            )
