"""What all pipelines share."""

from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from transformers import AutoModel, Pipeline, PreTrainedConfig

from meg_transformers.errors import InputError, check_known
from meg_transformers.hub.pairing import check_fit
from meg_transformers.kernels import Device, find_device, reuse_freed_memory
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.batches import evaluating
from meg_transformers.models.loading import load_model
from meg_transformers.models.saving import HubBehaviour
from meg_transformers.randomness import keeping_random_state
from meg_transformers.recordings.finding import READING_OPTIONS
from meg_transformers.settings import plain
from meg_transformers.storage import StrPath


class PipelineModelLoader(AutoModel):
    """How `transformers.pipeline` loads a model.

    It would bury a raised error under tracebacks, so the error takes the model's place, and the pipeline raises it.
    """

    @classmethod
    def from_pretrained(cls, *args: Any, **kwargs: Any) -> Any:
        """Return the model, or the `InputError` that says why it cannot be loaded."""
        try:
            return AutoModel.from_pretrained(*args, **kwargs)
        except InputError as error:
            vars(error)["config"] = PreTrainedConfig()  # which transformers 5.17 reads on the way
            return error


class RecordingPipeline(HubBehaviour, Pipeline):
    """A pipeline whose input is a recording. `register` makes a subclass known under its `task_name`.

    A subclass implements `preprocess`, `_forward` and `postprocess`, as usual.

    Attributes:
        model_tasks: The tasks of the models that it runs. `None` takes any, and is chosen where no other fits.
        preprocess_options: What `preprocess` takes, beside the arguments of `Source`.
        forward_options: What `_forward` takes. `None` hands it all other options, to check itself.
    """

    task_name: ClassVar[str]
    model_tasks: ClassVar[tuple[str, ...] | None]
    default_model: ClassVar[Path | None] = None
    needs_input: ClassVar[bool] = True
    preprocess_options: ClassVar[tuple[str, ...]] = ()
    forward_options: ClassVar[tuple[str, ...] | None] = ()

    _load_feature_extractor = True
    _load_tokenizer = _load_processor = _load_image_processor = _load_video_processor = False

    def __init__(self, model: Any, **kwargs: Any) -> None:
        if isinstance(model, InputError):
            raise model
        if self.model_tasks is not None and getattr(model, "task", None) not in self.model_tasks:
            raise InputError(
                f"A {type(model).__name__} cannot do {self.task_name}. "
                f"Give a model that was trained for {' or '.join(self.model_tasks)}."
            )
        if (extractor := kwargs.get("feature_extractor")) is not None:
            check_fit(model.config.to_dict(), extractor, "In this pipeline")
        if isinstance(model, MEGPreTrainedModel):
            model.check_precision()
        # As in any pipeline, -1 and a device map leave the model where it is.
        if kwargs.get("device") != -1 and getattr(model, "hf_device_map", None) is None:
            kwargs["device"] = find_device(kwargs.get("device"))
        reuse_freed_memory()
        super().__init__(model, **kwargs)

    @classmethod
    def load(cls, model: StrPath | None, device: Device = None) -> Self:
        """Load a folder or a Hub id, or else the default model, with one clear message where that fails."""
        device = find_device(device)
        loaded, extractor = load_model(model or cls.default_model or "")
        return cls(loaded, feature_extractor=extractor, task=cls.task_name, device=device)

    def push_to_hub(self, repo_id: str, **kwargs: Any) -> Any:
        """Upload the model, its feature extractor and its card, as `meg_transformers.push_to_hub` does."""
        return self.model.push_to_hub(repo_id, feature_extractor=self.feature_extractor, **kwargs)

    def _sanitize_parameters(self, **options: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        early = (*self.preprocess_options, *READING_OPTIONS)
        if self.forward_options is not None:
            check_known("option", options, [*self.forward_options, *early])
        given = {name: plain(value) for name, value in options.items() if value is not None}
        return {name: given.pop(name) for name in early if name in given}, given, {}

    def forward(self, model_inputs: Any, **options: Any) -> Any:
        """Run `_forward`, which moves its own tensors, a piece at a time."""
        with torch.no_grad(), evaluating(self.model):
            return self._forward(model_inputs, **options)

    @keeping_random_state()
    def __call__(self, inputs: Any = None, **kwargs: Any) -> Any:
        """Run on one recording, or on each of a list. An `Epochs` is one input."""
        if inputs is None and self.needs_input:
            raise InputError(f"{self.task_name} needs a recording: a path, a Raw or an Epochs.")
        given = self._sanitize_parameters(**kwargs)
        defaults = self._preprocess_params, self._forward_params, self._postprocess_params
        parameters = [default | new for default, new in zip(defaults, given, strict=True)]
        if isinstance(inputs, list):
            return [self.run_single(item, *parameters) for item in inputs]
        return self.run_single(inputs, *parameters)


def with_bare_onsets(events: object) -> object:
    """Return seconds alone as events whose label is still to be found, and any other events as they are."""
    if isinstance(events, list | tuple | np.ndarray) and all(np.isscalar(onset) for onset in events):
        return [(onset, 0.0, "?") for onset in events]
    return events
