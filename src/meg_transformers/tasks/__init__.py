"""One folder for each job that a model can have: its settings, examples, training, scores and pipeline."""

# Importing transformers sets off the registration, which must not find a module of this package half imported.
import transformers  # noqa: F401
