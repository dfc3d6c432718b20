"""The baseline has nothing to fit."""

from meg_transformers.models.architecture import Fitter


class RepeatFitter(Fitter):
    """Says that the model is done as it is."""

    def solve(self, model: object, extractor: object, training: object) -> bool:
        return True
