"""The pipeline `meg-feature-extraction`."""

from meg_transformers.tasks.features.pipeline import FeatureExtractionPipeline as FeatureExtractionPipeline
