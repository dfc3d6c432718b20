"""Read, match, preprocess and write recordings, with MNE and NumPy alone."""

from meg_transformers.recordings.old_numpy import mend_annotations

mend_annotations()
