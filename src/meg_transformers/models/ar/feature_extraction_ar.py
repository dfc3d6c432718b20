"""The AR model's feature extractor."""

import numpy as np

from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor


class ARFeatureExtractor(ForecasterFeatureExtractor):
    """GPT2MEG's scaling and tokens. Training and the pipeline use the scaled values, neither clipped nor quantised."""

    def model_input(self, z: np.ndarray) -> np.ndarray:
        """Return z itself."""
        return z.astype(np.float32)

    def detokenize(self, ids: np.ndarray) -> np.ndarray:
        """Turn tokens into z units. Floats are in z units already."""
        return ids if ids.dtype.kind == "f" else super().detokenize(ids)
