"""What the package needs to know of an architecture."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic, TypeVar

from meg_transformers.errors import unknown_name
from meg_transformers.hub.published import Published

if TYPE_CHECKING:
    from meg_transformers.models.base import MEGConfig, MEGPreTrainedModel
    from meg_transformers.models.feature_extraction import RecordingFeatureExtractor

ARCHITECTURES: dict[str, "Architecture"] = {}
Model = TypeVar("Model")
Extractor = TypeVar("Extractor")
Data = TypeVar("Data")


class Fitter(Generic[Model, Extractor, Data]):
    """Fits the parts of a model that are solved for, and not trained by gradients. This one has none to fit.

    A subclass lies in the architecture's `fitting.py`. The task chooses the form of the `Data`, and calls these steps.
    """

    def start(self, model: Model, extractor: Extractor, training: Data) -> None:
        """Choose the first weights of a new model in the light of the training data."""

    def adapt(self, model: Model, extractor: Extractor, training: Data) -> None:
        """Like `start`, before a trained model is fine-tuned."""

    def solve(self, model: Model, extractor: Extractor, training: Data) -> bool:
        """Fit the whole model, if that needs no gradients, and say whether it is done."""
        return False

    def finish(self, model: Model, training: Data, validation: Data, seed: int) -> dict[str, object]:
        """Take a last step after `Trainer`'s, and return what the training record is to say of it."""
        return {}


@dataclass(frozen=True)
class Architecture:
    """The classes of one architecture. `register` takes it, as it does the `ARCHITECTURE` of each `models/NAME`.

    Attributes:
        config: A subclass of `MEGConfig`.
        models: The subclasses of `MEGPreTrainedModel`, one for each head. The first is the default.
        feature_extractor: A subclass of `RecordingFeatureExtractor`.
        fitter: What fits the parts of a forecaster that gradients do not.
        published: The authors' weights on the Hub, whose id then names a model.
    """

    config: type["MEGConfig"]
    models: tuple[type["MEGPreTrainedModel"], ...]
    feature_extractor: type["RecordingFeatureExtractor"]
    fitter: Fitter = field(default_factory=Fitter)
    published: Published | None = None

    def model_class(self, config: "MEGConfig") -> type["MEGPreTrainedModel"]:
        """Return the class that `config.architectures` names."""
        return next((model for model in self.models if model.__name__ in (config.architectures or ())), self.models[0])


def find_architecture(model_type: str) -> Architecture:
    """Look an architecture up by its config's `model_type`."""
    if model_type not in ARCHITECTURES:
        raise unknown_name("model type", model_type, ARCHITECTURES, "A later release of meg-transformers may know it.")
    return ARCHITECTURES[model_type]
