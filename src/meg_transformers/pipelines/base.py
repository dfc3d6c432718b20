"""What all pipelines share."""

from pathlib import Path
from typing import Any, ClassVar, Self

from transformers import Pipeline

from meg_transformers.errors import InputError
from meg_transformers.models.hardware import reuse_freed_memory
from meg_transformers.models.loading import load_model
from meg_transformers.outputs import StrPath


class RecordingPipeline(Pipeline):
    """A pipeline whose input is a recording. Each direct subclass is registered under its `task_name`.

    A subclass implements `preprocess`, `_forward`, `postprocess` and `_sanitize_parameters`, as usual.
    """

    task_name: ClassVar[str]
    model_tasks: ClassVar[tuple[str, ...]]
    default_model: ClassVar[Path | None] = None

    _load_feature_extractor = True
    _load_tokenizer = _load_processor = _load_image_processor = _load_video_processor = False

    def __init__(self, model: Any, **kwargs: Any) -> None:
        if getattr(model, "task", None) not in self.model_tasks:
            raise InputError(
                f"A {type(model).__name__} cannot do {self.task_name}. "
                f"Give a model that was trained for {' or '.join(self.model_tasks)}."
            )
        reuse_freed_memory()
        super().__init__(model, **kwargs)

    @classmethod
    def load(cls, model: StrPath | None) -> Self:
        """Load a folder or a Hub id, or else the default model, with one clear message where that fails."""
        loaded, extractor = load_model(model or cls.default_model or "")
        return cls(loaded, feature_extractor=extractor, task=cls.task_name)

    def push_to_hub(self, repo_id: str, **kwargs: Any) -> Any:
        """Upload the model, its feature extractor and its card, as `meg_transformers.push_to_hub` does."""
        return self.model.push_to_hub(repo_id, feature_extractor=self.feature_extractor, **kwargs)

    def __call__(self, inputs: Any = None, **kwargs: Any) -> Any:
        """Run on one recording, or on each of a list. An `Epochs` is one input."""
        given = self._sanitize_parameters(**kwargs)
        defaults = self._preprocess_params, self._forward_params, self._postprocess_params
        parameters = [default | new for default, new in zip(defaults, given, strict=True)]
        if isinstance(inputs, list):
            return [self.run_single(item, *parameters) for item in inputs]
        return self.run_single(inputs, *parameters)
