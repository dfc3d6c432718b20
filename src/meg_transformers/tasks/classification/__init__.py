"""Classify, or regress on, trials, recordings and frames."""
