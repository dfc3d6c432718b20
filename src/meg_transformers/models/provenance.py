"""What a model object knows of the data that its weights have seen."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import torch
from pydantic import TypeAdapter
from torch import Tensor, nn

from meg_transformers.hub.unwrapping import has_adapters
from meg_transformers.recordings.seen import joined
from meg_transformers.storage.model_folder import read_record
from meg_transformers.storage.records import SeenRecording, TrainingRecord, WeightSource

_MARKED_VALUES = 16  # of each parameter
_HEADING = "meg-transformers: "
_RECORD = TypeAdapter(list[SeenRecording])


@dataclass(frozen=True, eq=False)
class Provenance:
    """The data that weights were fitted to.

    Attributes:
        seen: As in `TrainingRecord`. Likewise `unrecorded` and `sources`.
        mark: A few values of each parameter, from when this was last true. If they change, something that leaves no
            record has trained the model. `None` while a trainer keeps the record.
    """

    seen: Sequence[SeenRecording] = ()
    unrecorded: bool = False
    sources: Sequence[WeightSource] = ()
    mark: Mapping[str, Tensor] | None = None

    @classmethod
    def of_folder(cls, folder: Path) -> Self:
        """Return what a model folder's record says."""
        record = read_record(folder)
        return cls(record.seen, record.unrecorded, record.sources)

    def then(self, *later: "Provenance") -> "Provenance":
        """Return that of weights which have also seen the `later` ones' data."""
        records = [each.seen for each in (self, *later) if each.seen]
        seen = joined(records) if records[1:] else next(iter(records), ())
        sources = {source.sha256: source for each in (self, *later) for source in each.sources}
        return Provenance(seen, any(each.unrecorded for each in (self, *later)), list(sources.values()))

    def marked(self, model: nn.Module) -> Self:
        """Return it as true of the model's present weights."""
        return replace(self, mark=dict(_values(model)))

    def checked(self, model: nn.Module, new_adapters: bool = False) -> "Provenance":
        """Return it as `unrecorded` if the model has changed since it was marked, other than by `new_adapters`."""
        if (mark := self.mark) is None:
            return self
        strict = has_adapters(model) and not new_adapters
        same = all(torch.equal(mark[name].to(now), now) if name in mark else not strict for name, now in _values(model))
        return Provenance(self.seen, self.unrecorded or not same, self.sources)

    def to_record(self) -> TrainingRecord:
        """Return a record that holds this alone."""
        return TrainingRecord(seen=list(self.seen), unrecorded=self.unrecorded, sources=list(self.sources))


def _values(model: nn.Module) -> Iterator[tuple[str, Tensor]]:
    for name, value in model.named_parameters():
        if type(value) is nn.Parameter and not value.is_meta:  # and so no shard, which all processes would have to read
            yield name, value.detach().flatten()[:: max(1, value.numel() // _MARKED_VALUES) | 1].cpu().clone()


def dataset_description(seen: Sequence[SeenRecording]) -> str:
    """Return the text with which a `datasets.Dataset` carries the record of its recordings."""
    return _HEADING + _RECORD.dump_json(list(seen), exclude_defaults=True).decode()


def provenance_of(dataset: object, split: str = "train") -> Provenance:
    """Return what a model sees if a data set is its `split`. Any subset counts as the whole."""
    if isinstance(dataset, Mapping | torch.utils.data.ConcatDataset):
        parts = dataset.values() if isinstance(dataset, Mapping) else dataset.datasets
        return Provenance().then(*(provenance_of(part, split) for part in parts))
    if isinstance(dataset, torch.utils.data.Subset):
        return provenance_of(dataset.dataset, split)
    # Joined data sets have their descriptions joined.
    lines = getattr(getattr(dataset, "info", None), "description", "").splitlines()
    runs = [_RECORD.validate_json(line.removeprefix(_HEADING)) for line in lines if line.startswith(_HEADING)]
    moved = [
        [each.changed(spans=each.spans | {"train": [], split: each.spans["train"]}) for each in run] for run in runs
    ]
    return Provenance(unrecorded=not runs).then(*map(Provenance, moved))
