"""One folder per architecture, and what they share."""
