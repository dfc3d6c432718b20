"""Fit the linear parts of JointMEG before its network is trained, and choose among its parts afterwards."""

import logging

import torch

from meg_transformers.models.architecture import Fitter
from meg_transformers.models.forecasting.scoring import Stretches
from meg_transformers.models.jointmeg.feature_extraction_jointmeg import JointMEGFeatureExtractor
from meg_transformers.models.jointmeg.fit_core import fit_cores
from meg_transformers.models.jointmeg.fit_envelopes import clear_envelopes, fit_envelopes
from meg_transformers.models.jointmeg.fit_regimes import fit_regimes
from meg_transformers.models.jointmeg.modeling_jointmeg import JointMEGModel
from meg_transformers.models.jointmeg.selection import select_submodel

logger = logging.getLogger(__name__)


class JointMEGFitter(Fitter):
    """Fits the cores and the regimes."""

    def start(self, model: JointMEGModel, extractor: JointMEGFeatureExtractor, training: Stretches) -> None:
        """Fit the group's core and each subject's, and then the regimes."""
        _set_components(model, extractor)
        fit_cores(model, training, pooled=True)
        fit_regimes(model, training)

    def adapt(self, model: JointMEGModel, extractor: JointMEGFeatureExtractor, training: Stretches) -> None:
        """Fit the cores of the subjects in the data. The regimes stay."""
        _set_components(model, extractor)
        fit_cores(model, training, pooled=False)

    def finish(self, model: JointMEGModel, training: Stretches, validation: Stretches, seed: int) -> dict[str, object]:
        """Fall back towards the core where the regimes or the network do harm, and then fit the envelopes."""
        clear_envelopes(model, training.by_subject())
        logger.info(f"Kept {(kept := select_submodel(model, training, validation, seed))}.")
        fit_envelopes(model, training, seed)
        return {"kept": kept}


def _set_components(model: JointMEGModel, extractor: JointMEGFeatureExtractor) -> None:
    model.space.set_to(torch.from_numpy(extractor.weights), torch.from_numpy(extractor.basis))
    model.spread.copy_(torch.from_numpy(extractor.variances).sqrt())
    if model.condition_vectors is not None:
        model.condition_vectors.copy_(torch.from_numpy(extractor.vectors))
