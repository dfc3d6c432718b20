"""What all configs and models share."""

import inspect
import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import wraps
from json import JSONDecodeError
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from huggingface_hub import HfApi
from huggingface_hub.dataclasses import strict
from huggingface_hub.errors import StrictDataclassError
from safetensors import SafetensorError
from torch import Tensor, nn
from transformers import AutoFeatureExtractor, PreTrainedConfig, PreTrainedModel

from meg_transformers import __version__
from meg_transformers.errors import DamagedError, InputError, check_format, warn
from meg_transformers.generation.inputs import refuse_recordings
from meg_transformers.hub.publishing import push_to_hub
from meg_transformers.hub.resources import hub_options, stored_file
from meg_transformers.hub.unwrapping import has_adapters, load_fitted_buffers, with_adapters_merged
from meg_transformers.kernels import RefusesDataParallel
from meg_transformers.models.architecture import ARCHITECTURES
from meg_transformers.models.memory import check_memory
from meg_transformers.models.provenance import Provenance
from meg_transformers.models.saving import HubBehaviour
from meg_transformers.models.weights import check_weights
from meg_transformers.randomness import keeping_random_state
from meg_transformers.settings import plain
from meg_transformers.storage import StrPath, matching
from meg_transformers.storage.layout import (
    ADAPTERS,
    CONFIG,
    EXTRACTOR,
    FIGURE,
    FORMAT,
    GENERATION,
    LOADER,
    TRAINING,
    weight_files,
)
from meg_transformers.storage.migrations import upgraded
from meg_transformers.storage.model_folder import (
    check_as_written,
    has_sampling_settings,
    weights_digest,
    write_record_of_weights,
)
from meg_transformers.storage.ownership import CARD
from meg_transformers.storage.records import TrainingRecord

if TYPE_CHECKING:
    from meg_transformers.models.feature_extraction import RecordingFeatureExtractor

States = list[Tensor] | None  # where layers put their hidden states, if those are wanted
_LOADER_TEXT = """\
# The code is in the meg-transformers package.
try:
    from {package} import {names}  # noqa
except ImportError as error:
    raise ImportError("This model needs meg-transformers {version} or later. Install or upgrade it.") from error
"""


@strict
class MEGConfig(HubBehaviour, PreTrainedConfig):
    """The base of all configs.

    Args:
        format_version: The version of the model folder's format.
    """

    # The settings that may name a file or a folder, which no output may then replace.
    file_settings: ClassVar[tuple[str, ...]] = ()

    format_version: int = FORMAT

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        stock = cls.__init__

        # `strict` takes no NumPy number, as from a grid of settings, for an int or a float.
        @wraps(stock)
        def start(config: MEGConfig, *args: Any, **settings: Any) -> None:
            stock(config, *args, **{name: plain(value) for name, value in settings.items()})

        cls.__init__ = start  # type: ignore[method-assign, assignment]

    def __post_init__(self, **kwargs: Any) -> None:
        check_format(self.format_version, FORMAT, "This model")
        super().__post_init__(**kwargs)
        if self.model_type in ARCHITECTURES and len(ARCHITECTURES[self.model_type].models) > 1:
            # AutoModel looks through it to choose among the heads, and fails on None.
            self.architectures: list[str] = self.architectures or []

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        """Build a config. A later format is refused first, since its fields may not pass today's checks."""
        config_dict = upgraded(CONFIG, config_dict, "This model")
        try:
            return super().from_dict(config_dict, **{name: plain(value) for name, value in kwargs.items()})
        except StrictDataclassError as error:
            raise InputError(f"The model's settings are not valid: {error.__cause__ or error}") from error

    def require_positive(self, *names: str) -> None:
        """Refuse sizes below 1."""
        for name in names:
            if getattr(self, name) < 1:
                raise InputError(f"{name} must be at least 1, got {getattr(self, name)}.")

    def _save_files(self, folder: Path, *args: Any, **kwargs: Any) -> None:
        """Save the config, with the small module that lets `trust_remote_code=True` find the installed package."""
        if (architecture := ARCHITECTURES.get(self.model_type)) is not None:
            classes = {"AutoConfig": architecture.config, "AutoModel": architecture.model_class(self)}
            self.auto_map = {auto: f"{LOADER}.{cls.__name__}" for auto, cls in classes.items()}
            names = ", ".join(cls.__name__ for cls in (*classes.values(), architecture.feature_extractor))
            home = architecture.model_class(self).__module__
            package = "meg_transformers" if home.startswith("meg_transformers.") else home
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{LOADER}.py").write_text(_LOADER_TEXT.format(package=package, names=names, version=__version__))
        super()._save_files(folder, *args, **kwargs)


class MEGPreTrainedModel(HubBehaviour, RefusesDataParallel, PreTrainedModel):
    """The base of all models.

    Attributes:
        task: The name of the `Task` that trains and scores the model.
        mixes_channels: Whether a channel's states depend on the other channels. If not, it takes any subset of them.
        shardable: False if its forward pass sets parameters, which FSDP would undo.
        dtypes: Those that it can compute in, if parts that were fitted in closed form rule others out.
        provenance: The data that its weights have seen. It is saved with them.
    """

    task: ClassVar[str]
    input_modalities = ["meg", "eeg"]  # noqa: RUF012
    mixes_channels: bool = True
    shardable: ClassVar[bool] = True
    dtypes: ClassVar[tuple[torch.dtype, ...] | None] = None
    provenance = Provenance()
    # Where it was loaded from, and the feature extractor that lay there then. That folder may change later.
    _source: Path | None = None
    _extractor_json: bytes | None = None
    # Otherwise Trainer takes the loss to be normalised over accumulated batches, and doubles it.
    accepts_loss_kwargs = False
    _adaptable: ClassVar[tuple[type[nn.Module], ...]] = (nn.Linear,)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run `forward` on tensors."""
        refuse_recordings(*args or [None], *kwargs.values())
        return super().__call__(*args, **kwargs)

    @classmethod
    @keeping_random_state()
    def from_pretrained(cls, pretrained_model_name_or_path: StrPath | None, *args: Any, **kwargs: Any) -> Any:
        """Load as any model does, but refuse a folder that is damaged or whose weights do not fill the model.

        With `output_loading_info=True`, missing weights get a warning in place of that, and are listed as usual.
        """
        if pretrained_model_name_or_path is None:
            return super().from_pretrained(None, *args, **kwargs)
        name, options = str(pretrained_model_name_or_path), hub_options(kwargs)
        wants_report = kwargs.pop("output_loading_info", False)
        sampling = None if kwargs.get("generation_config") is not None else stored_file(name, GENERATION, options)
        has_sampling = kwargs.get("generation_config") is not None or (
            sampling and has_sampling_settings(sampling.parent)
        )
        try:
            model, report = super().from_pretrained(name, *args, output_loading_info=True, **kwargs)
        except (InputError, torch.OutOfMemoryError):
            raise
        except (OSError, SafetensorError, RuntimeError, JSONDecodeError, KeyError) as error:
            if isinstance(error, OSError) and not Path(name).is_dir():
                raise  # the Hub's own reasons are clear
            reason = (
                "its weights have other shapes than its config, or than you asked for"
                if "mismatch" in str(error)
                else str(error)
            )
            raise DamagedError(
                f"The model in {name} is incomplete or damaged ({reason.split('. ')[0]}). Copy it again."
            ) from error
        if has_adapters(model):
            # The report is of the adapters alone, so the model under them is checked by a load of its own.
            base = str(next(iter(model.peft_config.values())).base_model_name_or_path)
            if stored_file(base, ADAPTERS, {}) is None and stored_file(base, CONFIG, {}) is not None:
                model.provenance = cls.from_pretrained(base).provenance
            load_fitted_buffers(model, name, options)
        else:
            try:
                check_weights(model, report, name, options)
            except DamagedError as error:
                if not wants_report:
                    raise
                warn(str(error))
            stored_file(name, TRAINING, options)  # from the Hub, it arrives beside the config
            if (config := stored_file(name, CONFIG, options)) is not None:
                check_as_written(config.parent, name)
            if model.can_generate() and not has_sampling:
                warn(
                    f"{name} has no sampling settings ({GENERATION}), so defaults apply, which may not be the model's."
                )
        model.remember_source(name, **options)
        model.inherit_record(name, **options)
        return (model, report) if wants_report else model

    def inherit_record(self, name: str, **options: Any) -> None:
        """Add the record of a folder or a Hub id, whose weights or adapters the model has just been given."""
        file = stored_file(name, TRAINING, options)
        stored = Provenance(unrecorded=True) if file is None else Provenance.of_folder(file.parent)
        self.provenance = self.provenance.then(stored).marked(self)

    def _add_record(self, folder: Path, destination: Path) -> None:
        if weight_files(folder) or (folder / ADAPTERS).exists():
            write_record_of_weights(self.provenance.checked(self).to_record(), folder, destination)

    def remember_source(
        self, name: str, feature_extractor: "RecordingFeatureExtractor | None" = None, **options: Any
    ) -> None:
        """Note the folder or Hub id whose feature extractor and scores `push_to_hub` takes along."""
        config, extractor = (stored_file(name, file, options) for file in (CONFIG, EXTRACTOR))
        self.name_or_path, self._source = name, config and config.absolute().parent
        # Fetched now, with the caller's token, so that a later push or an offline run finds them in the cache.
        for file in (TRAINING, FIGURE, CARD):
            stored_file(name, file, options)
        self._extractor_json = None if extractor is None else extractor.read_bytes()
        if feature_extractor is not None:
            self._extractor_json = feature_extractor.to_json_string().encode()

    @property
    def has_feature_extractor(self) -> bool:
        """Whether it was loaded from a folder with a feature extractor, which `push_to_hub` then takes along."""
        return self._extractor_json is not None

    def remembered_extractor(self) -> "RecordingFeatureExtractor | None":
        """Return the feature extractor that it was loaded or made with, if any."""
        if self._extractor_json is None or (architecture := ARCHITECTURES.get(self.config.model_type)) is None:
            return None
        return architecture.feature_extractor.from_dict(json.loads(self._extractor_json))

    @classmethod
    def check_memory(cls, config: MEGConfig, training: bool = True) -> None:
        """Refuse a config whose model is too large for this machine, without taking that memory.

        With `training`, the weights' gradients and Adam's two moments count too.
        """
        check_memory(cls, config, 4 if training else 1)

    def check_precision(self) -> None:
        """Refuse to compute in a precision that is not among the model's `dtypes`."""
        # A buffer tells, since FSDP's mixed precision casts the parameters alone.
        if self.dtypes and (dtype := next(self.buffers()).dtype) not in self.dtypes:
            raise InputError(
                f"{type(self).__name__} needs float32, not {dtype}, for its parts that were fitted in closed form. "
                "Load it without a dtype."
            )

    def lora_targets(self) -> list[str]:
        """Name the layers that LoRA adapts by default, for `peft.LoraConfig(target_modules=...)`.

        They are the linear layers outside the model's frozen parts. AR and repeat have none.
        """
        frozen = {layer for part in self.frozen_parts() for layer in part.modules()}
        return [
            name for name, layer in self.named_modules() if isinstance(layer, self._adaptable) and layer not in frozen
        ]

    def frozen_parts(self) -> list[nn.Module]:
        """Return the modules that training leaves as they are."""
        return []

    def new_parts(self) -> list[str]:
        """Name the modules that peft must train in full and save, beside any adapters."""
        return []

    def solved_parameters(self) -> list[str]:
        """Name the parameters that `train` sets by solving for them, whatever their `requires_grad`."""
        return []

    def fitted_buffers(self) -> dict[str, Tensor]:
        """Return the buffers that are fitted after training, and so must be saved with adapters."""
        return {}

    def finish_own_training(self, dataset: Sequence[Mapping[str, Any]]) -> None:
        """Fit those buffers to the examples of a `Trainer`, before it saves and when it ends."""

    def collect_states(self, output_hidden_states: bool | None) -> States:
        """Return a list for the hidden states, if the argument or else the config asks for them."""
        wanted = self.config.output_hidden_states if output_hidden_states is None else output_hidden_states
        return [] if wanted else None

    @property
    def serves_as_backbone(self) -> bool:
        """Whether a classifier can read its `window_states`."""
        return "output_hidden_states" in inspect.signature(self.forward).parameters

    def state_widths(self) -> list[int]:
        """Return the width of each of the `window_states`, or one width if all have the same."""
        return [int(self.config.hidden_size)]

    def window_states(self, inputs: Mapping[str, Tensor]) -> list[Tensor]:
        """Return each layer's states `(batch, rows, time, width)` for windows of any length, each taken alone."""
        return list(self(**inputs, output_hidden_states=True, return_dict=True).hidden_states)

    def get_input_embeddings(self) -> Any:
        """Return the table of input embeddings: `None`, since most models have no single one. FSDP asks for it."""

    def push_to_hub(
        self, repo_id: str, *, feature_extractor: "RecordingFeatureExtractor | None" = None, **kwargs: Any
    ) -> Any:
        """Upload the weights, the config and a card; the other arguments are those of `meg_transformers.push_to_hub`.

        The feature extractor goes too: the one given, or else the one that the model was loaded with. Its folder's
        scores go only if the weights and the extractor are still the same. Adapters are merged into the weights.
        """
        for unused in ("tags", "safe_serialization"):
            kwargs.pop(unused, None)
        with self.as_folder(feature_extractor, kwargs.pop("max_shard_size", "50GB")) as folder:
            if (record := TrainingRecord.read(folder)).changed_since:
                (folder / TRAINING).unlink()
                write_record_of_weights(record.without_scores(), folder, folder)
            # The folder would be gone before a future had read it.
            later = kwargs.pop("run_as_future", False)
            commit = push_to_hub(folder, repo_id, **kwargs)
        return HfApi().run_as_future(lambda: commit) if later else commit

    @contextmanager
    def as_folder(
        self, feature_extractor: "RecordingFeatureExtractor | None" = None, max_shard_size: str = "50GB"
    ) -> Iterator[Path]:
        """Yield a temporary model folder, with the record of the training that the model came from.

        If the model has changed since, the record says so: `changed_since`.
        """
        source = self._source if self._source and self._source.is_dir() else None
        model, provenance = self, self.provenance.checked(self)
        if has_adapters(self):
            model = with_adapters_merged(self)
            model.provenance = provenance
        with tempfile.TemporaryDirectory() as scratch:
            model.save_pretrained(folder := Path(scratch), max_shard_size=max_shard_size)
            if feature_extractor is not None:
                feature_extractor.save_pretrained(folder)
            elif self._extractor_json is not None:
                (folder / EXTRACTOR).write_bytes(self._extractor_json)
            elif source is not None and (source / EXTRACTOR).is_file():
                shutil.copy(source / EXTRACTOR, folder)
            if source is not None and _same_model(source, folder):
                for file in matching(source, [EXTRACTOR, TRAINING, FIGURE, CARD]):
                    shutil.copy(file, folder)
            elif source is not None:
                record = TrainingRecord.read(source).changed(
                    seen=list(provenance.seen), unrecorded=provenance.unrecorded
                )
                record.changed(changed_since=True).write(folder)
            yield folder


def as_tuple(states: States) -> tuple[Tensor, ...] | None:
    """Return collected hidden states as outputs hold them."""
    return None if states is None else tuple(states)


def _same_model(*folders: Path) -> bool:
    """Say whether folders hold the same weights and the same feature extractor."""
    if len(set(map(weights_digest, folders))) > 1 or not all((folder / EXTRACTOR).is_file() for folder in folders):
        return False
    first, *others = (AutoFeatureExtractor.from_pretrained(folder).to_dict() for folder in folders)
    return all(other == first for other in others)
