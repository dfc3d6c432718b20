"""Compute the codes of MEG-XL's examples once, for all epochs and processes."""

import copy
import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import safetensors.torch
import torch

from meg_transformers.models.biocodec.modeling_biocodec import BioCodecModel
from meg_transformers.outputs import content_hash
from meg_transformers.progress import track
from meg_transformers.storage import read_or_make
from meg_transformers.storage.layout import RUN_CACHE
from meg_transformers.storage.staging import clear_leftovers
from meg_transformers.training.run import Run

CodedExample = dict[str, torch.Tensor]
SENSOR_INPUTS = ("sensor_positions", "sensor_orientations", "sensor_types", "channel_mask")


def some_channels(example: CodedExample, count: int | None, random: np.random.Generator) -> CodedExample:
    """Keep `count` good channels at random, or all if it is `None`. The cost of a step falls in proportion."""
    if count is None:
        return example
    chosen = torch.from_numpy(random.permutation(np.flatnonzero(example["channel_mask"].numpy()))[:count])
    return {name: value[chosen] if name in ("codes", *SENSOR_INPUTS) else value for name, value in example.items()}


class Cached(torch.utils.data.Dataset):
    """Examples that are computed on first use, and from then on read from files that all processes share."""

    def __init__(self, compute: Callable[[int], CodedExample], count: int, folder: Path) -> None:
        self.compute, self.count, self.folder = compute, count, folder
        clear_leftovers(folder)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> CodedExample:
        return read_or_make(
            self.folder / f"{index}.safetensors",
            lambda path: safetensors.torch.load(path.read_bytes()),
            lambda path: path.write_bytes(safetensors.torch.save(self.compute(index))),
        )


def cache_folder(run: Run, model: torch.nn.Module, *details: str) -> Path:
    """Return a folder for what `model` computes from the run's data. Other weights or data get another one."""
    root = Path(run.recipe.arguments.get("cache") or run.folder / RUN_CACHE).expanduser()
    weights = hashlib.sha256(safetensors.torch.save({name: t.cpu().clone() for name, t in model.state_dict().items()}))
    return root / content_hash([weights.hexdigest(), run.data.manifest.origin.model_dump(), *details])


def encoded(
    run: Run, codec: BioCodecModel, name: str, read: Callable[[int], dict[str, np.ndarray]], count: int
) -> Cached:
    """Return the examples that `read` gives, with codes in place of the signal.

    `name` tells them from the run's others.
    """
    codec = copy.deepcopy(codec).to(run.arguments.device)

    def compute(index: int) -> CodedExample:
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
