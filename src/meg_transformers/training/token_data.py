"""MEG-XL's examples: reading them, choosing among their channels, and batching mixed helmets."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from meg_transformers.data.store import PreparedData

Example = dict[str, Tensor]
SENSOR_INPUTS = ("sensor_positions", "sensor_orientations", "sensor_types", "channel_mask")
_PER_CHANNEL = ("codes", *SENSOR_INPUTS)


def some_channels(example: Example, count: int | None, random: np.random.Generator) -> Example:
    """Keep `count` good channels at random, or all if it is `None`. The cost of a step falls in proportion."""
    if count is None:
        return example
    chosen = torch.from_numpy(random.permutation(np.flatnonzero(example["channel_mask"].numpy()))[:count])
    return {name: value[chosen] if name in _PER_CHANNEL else value for name, value in example.items()}


def collate(examples: Sequence[Example]) -> Example:
    """Stack examples. Smaller helmets are padded with zeros, which `channel_mask` then excludes."""
    return {name: pad_sequence([example[name] for example in examples], batch_first=True) for name in examples[0]}


def read_context(prepared: PreparedData, split: str, recording: int, start: int, stop: int) -> dict[str, np.ndarray]:
    """Give the model's inputs for one stretch of a prepared data set."""
    sensors = prepared.piece(split, int(np.argmax(prepared.rows(split)[:, 0] == recording)))
    return sensors | {"input_values": prepared.read(split, recording, start, stop)["input_values"]}
