"""MEG brain models with the Hugging Face API."""

__version__ = "0.1.0"
