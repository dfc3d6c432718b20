"""Presets, model cards and publishing."""
