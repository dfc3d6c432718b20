"""The pipeline `meg-word-decoding`."""

from meg_transformers.tasks.words.pipeline import WordDecodingPipeline as WordDecodingPipeline
