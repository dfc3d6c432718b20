"""BioCodec."""
