"""FlatGPT2's tokeniser: buckets of similar channels, each with a residual quantiser."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.cluster.vq import vq

from meg_transformers.errors import InputError
from meg_transformers.models.forecasting.feature_extraction import ForecasterFeatureExtractor
from meg_transformers.progress import track
from meg_transformers.recordings.signal import Signal
from meg_transformers.recordings.spans import blocks, total_length

_FITTED_SAMPLES = 100_000


@dataclass(kw_only=True, eq=False, repr=False)
class FlatGPT2FeatureExtractor(ForecasterFeatureExtractor):
    """Robust scaling, then one token for each bucket of channels at each sample.

    A bucket's values are `tables[0][i] + tables[1][j]`, and its token is `codebook_size * i + j`. Nothing is clipped.

    Args:
        num_buckets: Buckets, found by k-means on the rows of the channels' covariance.
        codebook_size: Vectors in each of a bucket's two tables.
    """

    missing_channels = "interpolate"

    num_buckets: int = 30
    codebook_size: int = 128
    buckets: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int32))  # each channel's bucket
    tables: np.ndarray = field(default_factory=lambda: np.zeros((2, 0, 0), np.float32))  # (2, codebook, channels)

    def __post_init__(self) -> None:
        if self.num_buckets < 1 or not 2 <= self.codebook_size <= 256:
            raise InputError("num_buckets must be at least 1, and codebook_size from 2 to 256.")
        self.vocab_size = self.codebook_size**2
        super().__post_init__()

    def fit_signals(self, signals: Sequence[Signal]) -> None:
        """Learn the scales, the buckets and their tables."""
        from sklearn.cluster import KMeans

        super().fit_signals(signals)
        if self.num_buckets > len(self.fitted_sensors):
            raise InputError(
                f"The data has {len(self.fitted_sensors)} channels, fewer than the {self.num_buckets} buckets. "
                f"Use fewer: --set num_buckets={max(1, len(self.fitted_sensors) // 10)}."
            )
        z = self._training_samples(signals)
        if len(z) < self.codebook_size:
            raise InputError(f"Tables of {self.codebook_size} vectors need as many training samples, got {len(z)}.")
        covariance = np.atleast_2d(np.cov(z.T))
        self.buckets = KMeans(self.num_buckets, n_init=4, random_state=0).fit_predict(covariance).astype(np.int32)
        if (filled := len(set(self.buckets))) < self.num_buckets:
            raise InputError(
                f"Only {filled} channels differ, fewer than the {self.num_buckets} buckets. Lower num_buckets."
            )
        self.tables = np.zeros((2, self.codebook_size, z.shape[1]), np.float32)
        for bucket in track(range(self.num_buckets), "Fitting the tokeniser"):
            residual = z[:, self.buckets == bucket]
            for table in self.tables:
                codes = KMeans(self.codebook_size, n_init=1, max_iter=50, random_state=0).fit(residual)
                table[:, self.buckets == bucket] = codes.cluster_centers_
                residual = residual - codes.cluster_centers_[codes.labels_]

    def _training_samples(self, signals: Sequence[Signal]) -> np.ndarray:
        """Return evenly spaced samples `(samples, channels)` of all training data, in z units."""
        stride = 1 + sum(total_length(signal.spans) for signal in signals) // _FITTED_SAMPLES
        parts = [
            self.scale(signal.read(start, stop)[:, ::stride], self.training_subject_id(signal.subject))
            for signal in map(self.align_channels, signals)
            for start, stop in blocks(signal.spans, 4096)
        ]
        return np.concatenate(parts, axis=1).T

    def tokenize(self, z: np.ndarray) -> np.ndarray:
        """Turn z units `(channels, time)` into tokens `(buckets, time)`, greedily, table by table."""
        tokens = np.zeros((self.num_buckets, z.shape[1]), np.int64)
        for bucket in range(self.num_buckets):
            residual = z[self.buckets == bucket].T.astype(np.float64)
            for table in self.tables[:, :, self.buckets == bucket].astype(np.float64):
                nearest = vq(residual, table)[0]
                residual = residual - table[nearest]
                tokens[bucket] = tokens[bucket] * self.codebook_size + nearest
        return tokens.astype(np.min_scalar_type(self.vocab_size - 1))

    def detokenize(self, ids: np.ndarray) -> np.ndarray:
        """Turn tokens `(buckets, time)` into z units `(channels, time)`."""
        first, second = np.divmod(ids[self.buckets].astype(np.int64), self.codebook_size)
        channels = np.arange(len(self.buckets))[:, None]
        return self.tables[0, first, channels] + self.tables[1, second, channels]

    def stored_arrays(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """Return the tokens, and the `power` of their error and of the signal at each sample."""
        tokens = self.tokenize(z)
        power = np.square([z - self.detokenize(tokens), z]).sum(axis=1)
        return {"input_ids": tokens, "power": power.astype(np.float32)}

    def token_mask(self, good: np.ndarray) -> np.ndarray:
        """Return which buckets may enter a loss: those with a good channel. Their others are interpolated."""
        return np.bincount(self.buckets, good, self.num_buckets) > 0

    def config_settings(self) -> dict[str, Any]:
        """Return the sizes of the model's tables."""
        return super().config_settings() | {"num_channels": self.num_buckets}
