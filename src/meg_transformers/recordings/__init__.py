"""Read, match, preprocess and write recordings, with MNE and NumPy alone."""

from meg_transformers.recordings.mne_private import mend_annotations

mend_annotations()
