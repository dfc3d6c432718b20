"""Decode the word that begins at each onset."""
