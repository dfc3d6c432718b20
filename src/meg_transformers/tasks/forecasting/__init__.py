"""Forecast the next sample, and so generate recordings."""
