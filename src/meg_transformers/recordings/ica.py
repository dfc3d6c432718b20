"""A user's ICA solution, reduced to the linear map that removes the excluded components."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from meg_transformers.errors import InputError


@dataclass(frozen=True, eq=False)
class ICACleaning:
    """`cleaned = values - patterns @ filters @ values`, on the channels `names`. It holds nothing else of the ICA.

    Attributes:
        names: The channels that the ICA was fitted on.
        patterns: `(channels, components)`.
        filters: `(components, channels)`.
    """

    names: list[str]
    patterns: np.ndarray
    filters: np.ndarray

    @classmethod
    def from_mne(cls, ica: Any, exclude: Sequence[int] | None = None) -> "ICACleaning":
        """Take a fitted `mne.preprocessing.ICA`, or its `-ica.fif` file. `exclude` replaces its own exclusions."""
        if isinstance(ica, str | os.PathLike):
            try:
                ica = mne.preprocessing.read_ica(ica, verbose="error")
            except Exception as error:
                raise InputError(f"Cannot read an ICA from {ica} ({error}). Save one with ICA.save.") from error
        if not isinstance(ica, mne.preprocessing.ICA) or ica.current_fit == "unfitted":
            raise InputError(f"ica must be a fitted mne.preprocessing.ICA or its -ica.fif file, got {ica!r}.")
        ica = ica.copy()
        ica.exclude = list(ica.exclude if exclude is None else exclude)
        if not ica.exclude or not all(component in range(ica.n_components_) for component in ica.exclude):
            raise InputError(
                f"The ICA must exclude some of its components 0 to {ica.n_components_ - 1}, got {ica.exclude}. "
                "Look at them with ica.plot_components(), then set ica_exclude."
            )
        # MNE's cleaning is affine, so its response to one pulse per channel, less that to silence, is its matrix.
        scale = ica.pre_whitener_[:, 0] if ica.noise_cov is None else np.ones(len(ica.ch_names))
        info = ica.info.copy()
        info["bads"] = []
        probe = mne.io.RawArray(np.column_stack([np.diag(scale), np.zeros(len(scale))]), info, verbose="error")
        response = ica.apply(probe, verbose="error").get_data()
        removed = np.eye(len(scale)) - (response[:, :-1] - response[:, -1:]) / scale[:, None]
        left, strengths, right = np.linalg.svd(removed)
        rank = int((strengths > 1e-6).sum())
        return cls(list(ica.ch_names), scale[:, None] * left[:, :rank] * strengths[:rank], right[:rank] / scale)
