"""The settings by which a recording is cleaned, filtered and resampled."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from meg_transformers.errors import InputError
from meg_transformers.recordings.channels import check_channel_type
from meg_transformers.recordings.ica import ICACleaning
from meg_transformers.storage.layout import ALL_SUBJECTS


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """How a recording is cleaned, filtered and resampled. Frequencies are in Hz.

    Attributes:
        sampling_rate: The rate of the result.
        l_freq: The lower edge of the pass band, or `None`.
        h_freq: The upper edge of the pass band, or `None`.
        channel_type: The types of channel to keep, as for `pick_channels`.
        channels: The names of those to keep, or `None` for all.
        notch: Remove the mains frequency, where the file or the user states it.
        detect_bad_channels: Also treat noisy channels as bad.
        average_reference: Reference the EEG to the mean of its good electrodes.
        compensation_grade: The CTF grade to bring data to, where the file has the reference sensors for it.
        ica: ICA cleanings by subject name; the key `*` stands for all other subjects.
        authors_preprocessing: Leave projectors, the CTF grade and channels marked bad as they are, and use
            `WholeFilter`.
        covariates: The names of channels that describe the stimulus. They are not modelled, and only resampled.
        joins_events: Make one event of those that begin within a sample of each other.
        finds_dead_stretches: Take a channel for bad while it stands still.
        needs_every_type: Refuse a recording that has only some of the types in `channel_type`.
    """

    sampling_rate: float = 100.0
    l_freq: float | None = 1.0
    h_freq: float | None = 50.0
    channel_type: str = "auto"
    channels: Sequence[str] | None = None
    notch: bool = True
    detect_bad_channels: bool = False
    average_reference: bool = False
    compensation_grade: int = 3
    ica: Mapping[str, ICACleaning] = field(default_factory=dict)
    authors_preprocessing: bool = False
    covariates: Sequence[str] | None = None
    joins_events: bool = True
    finds_dead_stretches: bool = True
    needs_every_type: bool = True

    def __post_init__(self) -> None:
        check_channel_type(self.channel_type)
        if not 0 <= (self.l_freq or 0) < min(self.h_freq or math.inf, self.sampling_rate / 2) < math.inf:
            raise InputError(
                "The band needs 0 <= l_freq < h_freq, and l_freq below half of sampling_rate; got "
                f"l_freq={self.l_freq}, h_freq={self.h_freq}, sampling_rate={self.sampling_rate}."
            )

    def ica_of(self, subject: str | None) -> ICACleaning | None:
        """Return the cleaning for a subject's recordings."""
        return self.ica.get(subject or ALL_SUBJECTS, self.ica.get(ALL_SUBJECTS))
