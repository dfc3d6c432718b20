"""A whole decoding study: cross-validation, permutation tests, decoding over time, and patterns."""
