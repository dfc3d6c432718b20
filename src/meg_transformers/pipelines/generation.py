"""The pipeline `meg-generation`."""

from meg_transformers.tasks.forecasting.pipeline import MEGGenerationPipeline as MEGGenerationPipeline
