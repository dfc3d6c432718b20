"""MEG-XL."""
