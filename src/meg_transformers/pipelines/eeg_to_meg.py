"""The pipeline `eeg-to-meg`."""

from meg_transformers.tasks.eeg_to_meg.pipeline import EEGToMEGPipeline as EEGToMEGPipeline
