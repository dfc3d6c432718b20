"""The rollout loop, its processors and its samplers. It knows no particular model."""

# Importing transformers sets off the registration, which must not find a module of this package half imported.
import transformers  # noqa: F401
