"""One folder per architecture, and what they share."""

# Importing transformers sets off the registration, which must not find a module of this package half imported.
import transformers  # noqa: F401
