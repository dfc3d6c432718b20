"""What MEG-XL's tasks share: codes that are computed once, epochs that shuffle by index, and mixed helmets."""

import copy
import hashlib
import math
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from meg_transformers.data.prepare import content_hash
from meg_transformers.data.store import PreparedData
from meg_transformers.errors import InputError
from meg_transformers.models.biocodec.modeling_biocodec import BioCodecModel
from meg_transformers.progress import track
from meg_transformers.training.run import Run

Example = dict[str, Tensor]
SENSOR_INPUTS = ("sensor_positions", "sensor_orientations", "sensor_types", "channel_mask")
_PER_CHANNEL = ("codes", *SENSOR_INPUTS)


class Cached(torch.utils.data.Dataset):
    """Examples that are computed on first use, and from then on read from files that all processes share."""

    def __init__(self, compute: Callable[[int], Example], count: int, folder: Path) -> None:
        self.compute, self.count, self.folder = compute, count, folder
        folder.mkdir(parents=True, exist_ok=True)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Example:
        path = self.folder / f"{index}.safetensors"
        if not path.exists():
            scratch = path.with_suffix(f".{os.getpid()}.partial")
            scratch.write_bytes(safetensors.torch.save(self.compute(index)))
            scratch.replace(path)
        return safetensors.torch.load(path.read_bytes())


def cache_folder(run: Run, model: torch.nn.Module, *details: Any) -> Path:
    """A folder for what `model` computes from the run's data. Other weights or data get another one."""
    prepared: Any = run.prepared
    root = Path(run.recipe.arguments.get("cache") or run.folder / "cache").expanduser()
    weights = hashlib.sha256(safetensors.torch.save({name: t.cpu().clone() for name, t in model.state_dict().items()}))
    return root / content_hash([weights.hexdigest(), prepared.manifest["origin"], *details])


def clear_cache(run: Run) -> None:
    """Delete what an earlier run left in the run's own folder, unless this one continues it."""
    if not run.resume and run.arguments.process_index == 0:
        shutil.rmtree(run.folder / "cache", ignore_errors=True)
    run.arguments.distributed_state.wait_for_everyone()


def coded(
    run: Run, codec: BioCodecModel, name: str, read: Callable[[int], dict[str, np.ndarray]], count: int
) -> Cached:
    """The examples that `read` gives, with codes in place of the signal. `name` tells them from the run's others."""
    codec = copy.deepcopy(codec).to(run.arguments.device)

    def compute(index: int) -> Example:
        arrays = read(index)
        codes = codec.encode(torch.tensor(arrays["input_values"])[None].float().to(codec.device)).codes[0]
        return {"codes": codes.short().cpu()} | {key: torch.tensor(arrays[key]) for key in SENSOR_INPUTS}

    return filled_for_workers(run, Cached(compute, count, cache_folder(run, codec, name)))


def filled_for_workers(run: Run, examples: Cached) -> Cached:
    """Compute all examples now if loader processes will read them, since those cannot use the accelerator."""
    arguments = run.arguments
    if arguments.dataloader_num_workers:
        for index in track(range(arguments.process_index, len(examples), arguments.world_size), "Encoding"):
            examples[index]
        arguments.distributed_state.wait_for_everyone()
    return examples


class Epochs(torch.utils.data.Dataset):
    """`count` examples that pass through `size` items again and again, each time in a new order.

    Example i depends on the seed and on i alone, so a resumed run, and a run on any number of processes, agree.
    """

    def __init__(self, make: Callable[[int, np.random.Generator], Example], size: int, count: int, seed: int) -> None:
        self.make, self.size, self.count, self.seed = make, size, count, seed

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Example]:
        return map(self.__getitem__, range(self.count))

    def __getitem__(self, index: int) -> Example:
        epoch, position = divmod(index, self.size)
        item = int(_order(self.size, self.seed, epoch)[position])
        return self.make(item, np.random.default_rng([self.seed, 1, index]))


@lru_cache(maxsize=8)
def _order(size: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, 0, epoch]).permutation(size)


def some_channels(example: Example, count: int | None, random: np.random.Generator) -> Example:
    """Keep `count` good channels at random, or all if it is `None`. The cost of a step falls in proportion."""
    if count is None:
        return example
    chosen = torch.from_numpy(random.permutation(np.flatnonzero(example["channel_mask"].numpy()))[:count])
    return {name: value[chosen] if name in _PER_CHANNEL else value for name, value in example.items()}


def collate(examples: Sequence[Example]) -> Example:
    """Stack examples. Smaller helmets are padded with zeros, which `channel_mask` then excludes."""
    return {name: pad_sequence([example[name] for example in examples], batch_first=True) for name in examples[0]}


def count_setting(run: Run, name: str) -> Any:
    """Read a task's setting that is a positive whole number or `None`."""
    value = run.recipe.arguments[name]
    if value is not None and (not isinstance(value, int) or value < 1):
        raise InputError(f"{name} must be a whole number from 1 up, got {value!r}.")
    return value


def plan_steps(run: Run, epoch_examples: int) -> None:
    """Count in steps what the recipe leaves to epochs: the length of the run, and the interval of validation."""
    arguments, given = run.arguments, run.recipe.arguments
    batch = arguments.train_batch_size * arguments.gradient_accumulation_steps * arguments.world_size
    epoch = math.ceil(epoch_examples / batch)
    if "max_steps" not in given or ("num_train_epochs" in run.recipe.changed and "max_steps" not in run.recipe.changed):
        arguments.max_steps = math.ceil(arguments.num_train_epochs * epoch)
    if "eval_steps" not in given:
        arguments.eval_steps = arguments.save_steps = epoch
        arguments.logging_steps = max(1, epoch // 4)


def rows_of(prepared: PreparedData, split: str) -> np.ndarray:
    """A split's rows as `(recording, start, stop)`."""
    table = prepared.dataset[split].data
    return np.column_stack([table[name].to_numpy() for name in ("recording", "start", "stop")])
