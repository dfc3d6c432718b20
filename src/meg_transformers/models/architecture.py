"""What the package needs to know of an architecture."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from meg_transformers.errors import unknown_name

if TYPE_CHECKING:
    from meg_transformers.models.base import MEGConfig, MEGPreTrainedModel
    from meg_transformers.models.feature_extraction import RecordingFeatureExtractor

ARCHITECTURES: dict[str, "Architecture"] = {}


@dataclass(frozen=True)
class Architecture:
    """The classes of one architecture. `register` takes it, as it does the `ARCHITECTURE` of each `models/NAME`.

    Attributes:
        config: A subclass of `MEGConfig`.
        models: The subclasses of `MEGPreTrainedModel`, one for each head. The first is the default.
        feature_extractor: A subclass of `RecordingFeatureExtractor`.
    """

    config: type["MEGConfig"]
    models: tuple[type["MEGPreTrainedModel"], ...]
    feature_extractor: type["RecordingFeatureExtractor"]

    def model_class(self, config: "MEGConfig") -> type["MEGPreTrainedModel"]:
        """Give the class that `config.architectures` names."""
        return next((model for model in self.models if model.__name__ in (config.architectures or ())), self.models[0])


def find_architecture(model_type: str) -> Architecture:
    """Look an architecture up by its config's `model_type`."""
    if model_type not in ARCHITECTURES:
        raise unknown_name("model type", model_type, ARCHITECTURES, "A later release of meg-transformers may know it.")
    return ARCHITECTURES[model_type]
