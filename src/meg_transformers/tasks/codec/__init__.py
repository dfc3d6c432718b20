"""Turn a channel into codes, and back."""
