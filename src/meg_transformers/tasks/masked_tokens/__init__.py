"""Predict the codes of masked blocks, as pre-training."""
