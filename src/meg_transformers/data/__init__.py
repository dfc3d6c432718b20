"""The prepared data set, its splits and its windows."""

# Importing transformers sets off the registration, which must not find a module of this package half imported.
import transformers  # noqa: F401
