"""Read, match, preprocess and write recordings, with MNE and NumPy alone."""
