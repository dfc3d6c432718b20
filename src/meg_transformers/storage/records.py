"""The package's own stored records, typed. Reading one gives today's format, whichever it was stored in."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, JsonValue, ValidationError

from meg_transformers.errors import DamagedError
from meg_transformers.outputs import content_hash, read_json
from meg_transformers.storage import migrations
from meg_transformers.storage.layout import COMPLETE, FORMAT, MANIFEST, OWN_MODELS, RUN, TRAINING
from meg_transformers.storage.staging import replace_json

SpansBySplit = dict[str, list[list[int]]]  # rows of `(start, stop)`, in samples at the model's rate


class _Entry(BaseModel):
    model_config = ConfigDict(frozen=True)

    def changed(self, **values: object) -> Self:
        """Return a copy with these values."""
        return self.model_copy(update=values)


class StoredRecord(_Entry):
    """The content of one JSON file."""

    file: ClassVar[str]

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Read a folder's record. A missing file counts as an empty one."""
        return cls.parse(migrations.upgraded(cls.file, read_json(folder / cls.file), folder), folder)

    @classmethod
    def read_if_sound(cls, folder: Path) -> Self | None:
        """Read a folder's record, or return `None` if it is missing or damaged."""
        try:
            return cls.read(folder) if (folder / cls.file).is_file() else None
        except DamagedError:
            return None

    @classmethod
    def parse(cls, content: Mapping[str, object], folder: Path) -> Self:
        """Check content in today's format that was read from `folder`."""
        try:
            return cls.model_validate({key: value for key, value in content.items() if key != "format_version"})
        except ValidationError as error:
            reason = "{}: {}".format(".".join(map(str, error.errors()[0]["loc"])), error.errors()[0]["msg"].lower())
            raise DamagedError(f"{folder / cls.file} is damaged ({reason}). Copy it again.") from None

    def write(self, folder: Path) -> None:
        """Save the record in a folder, in one step."""
        replace_json(folder / self.file, self._content())

    def to_bytes(self) -> bytes:
        """Return the content of its file."""
        return json.dumps(self._content()).encode()

    def _content(self) -> dict[str, object]:
        return {"format_version": FORMAT} | self.model_dump(exclude_unset=True)


@dataclass(frozen=True)
class HeldOutScore:
    """A held-out score beside its baseline."""

    name: str
    value: float
    baseline_name: str
    baseline: float

    def __str__(self) -> str:
        digits = 4 if 0 < abs(self.value - self.baseline) < 0.01 else 3
        return f"{self.name}: {self.value:.{digits}f} ({self.baseline_name}: {self.baseline:.{digits}f})"


class DataSummary(_Entry):
    """What a card says of the data.

    Attributes:
        seconds: The duration of each split.
        split: What was held out: whole subjects, recordings, stretches of time, …
        shortest_epoch: In samples, if epochs are most of the data.
        description: A sentence that says what the split did.
    """

    systems: list[str]
    channels: int
    subjects: int
    seconds: dict[str, float]
    split: str
    synthetic: bool
    shortest_epoch: int | None = None
    description: str = ""


class Fingerprint(_Entry):
    """A recording's `Landmarks`, by which any part of it is known again. They cannot give the signal back."""

    channels: list[int]
    piece_length: int
    length: int
    table: str


class SeenRecording(_Entry):
    """How one run has used a recording.

    Attributes:
        digest: `Signal.digest`.
        length: In samples at the model's rate.
        spans: What each split held.
        margins: The samples before and after each span that its examples read too.
        run: Numbers the runs of one record, in their order.
        fingerprint: Only the first entry of each digest has it.
    """

    digest: str
    length: int
    spans: SpansBySplit
    margins: tuple[int, int] = (0, 0)
    run: int = 0
    fingerprint: Fingerprint | None = None


class PreparedRecording(SeenRecording):
    """A recording of a prepared data set.

    Attributes:
        bad_channels: Their indices.
        conditions: How often each occurs.
        bad_stretches: Where single channels are bad, as rows of `(channel, start, stop)`.
        epoch_ranks: Each epoch's place in the order of recording, where they lie in another order.
    """

    subject: str | None
    bad_channels: list[int]
    conditions: dict[str, int]
    bad_stretches: list[list[int]] = []
    epoch_ranks: list[int] = []


class EarlierRun(_Entry):
    """A run whose weights a later one began with."""

    preset: str | None = None
    steps: int | None = None
    data: DataSummary | None = None


class WeightSource(_Entry):
    """Somebody else's checkpoint from which weights stem, with what its licence asks to be passed on.

    Attributes:
        repo_id: Its repository on the Hub, if it was fetched there. Likewise `commit` and `file`.
        sha256: The checkpoint's hash.
    """

    repo_id: str | None = None
    commit: str | None = None
    file: str | None = None
    sha256: str
    licence: str
    copyright: str


class TrainingRecord(StoredRecord):
    """`training.json`: a preset's training settings, or how a model was trained. It holds no file name or path.

    Attributes:
        arguments: `TrainingArguments` and the task's settings, by name.
        steps: The optimiser's steps. A preset has none.
        adapters: The kind of adapters that were trained and merged.
        scored_on: The split of the `scores`.
        seen: The recordings of this run, after those of the runs before it.
        earlier: The runs before it, the first one first.
        sources: The published checkpoints from which the weights stem.
        note: What opens the card.
        caution: What the card says above the scores.
        unrecorded: Whether the weights have also been fitted to data that `seen` lacks.
        changed_since: Whether the model has changed since its scores were measured.
        weights: The hash of the weights that earned the scores. `extractor` is that of the feature extractor.
        saved_over: The hash of weights that `save_pretrained` has put in their place.
    """

    model_config = ConfigDict(extra="allow")
    file = TRAINING

    preset: str | None = None
    arguments: dict[str, Any] = {}
    seed: int | None = None
    steps: int | None = None
    parameters: int | None = None
    trained_parameters: int | None = None
    adapters: str | None = None
    scores: list[HeldOutScore] = []
    scored_on: str | None = None
    data: DataSummary | None = None
    seen: list[SeenRecording] = []
    earlier: list[EarlierRun] = []
    sources: list[WeightSource] = []
    note: str | None = None
    caution: str | None = None
    unrecorded: bool = False
    changed_since: bool = False
    weights: str | None = None
    extractor: str | None = None
    saved_over: str | None = None

    @property
    def details(self) -> dict[str, Any]:
        """What the model's task has added, by name."""
        return self.model_extra or {}

    @property
    def is_of_weights(self) -> bool:
        """Whether it describes a model that was trained or converted, and not a preset."""
        return self.steps is not None or self.note is not None

    def without_scores(self) -> "TrainingRecord":
        """Return only what says which data the weights have seen, and whose they are."""
        return TrainingRecord(seen=self.seen, unrecorded=self.unrecorded, sources=self.sources)


class SplitRecord(_Entry):
    """The settings of a prepared set's split, as in `SplitSettings`."""

    model_config = ConfigDict(extra="allow")

    window: int
    by: str


class Origin(_Entry):
    """What a prepared set was made from: a hash of the settings, and each source's stamp."""

    settings: str
    sources: list[str]


class Manifest(StoredRecord):
    """`prepared.json`: what a prepared data set holds. It may be published, so it has no file name or path.

    Attributes:
        reader_version: That of the code which read the recordings.
    """

    file = MANIFEST

    summary: DataSummary
    split: SplitRecord
    recordings: list[PreparedRecording]
    origin: Origin
    reader_version: int

    @property
    def data_hash(self) -> str:
        """A hash of the recordings and their splits."""
        entries = [each.model_dump(exclude_defaults=True, exclude={"margins"}) for each in self.recordings]
        return content_hash(content_hash(entries))


class RunRecord(StoredRecord):
    """`run.json`: the resolved settings with which a run began, and with which it is resumed.

    Attributes:
        explicit: The names of the settings that the user gave.
        arguments: `TrainingArguments` and the task's settings, without those that may change on resuming.
        config: The content of `config.json`, before the data sized it. Likewise `extractor` and `generation`.
        adapters: peft's settings, as text.
        data: The prepared data's `Manifest.data_hash`.
    """

    file = RUN

    preset: str
    explicit: list[str]
    arguments: dict[str, JsonValue]
    config: dict[str, Any]
    extractor: dict[str, Any]
    generation: dict[str, Any]
    seed: int
    adapters: dict[str, str] | None
    data: str


class OwnModels(StoredRecord):
    """`models.json`: the hashes of the weights that a run has written, or was told to overwrite."""

    file = OWN_MODELS

    weights: list[str | None]


class CheckpointMarker(StoredRecord):
    """`complete.json`, which says that a checkpoint was written to its end."""

    file = COMPLETE

    stopped_early: bool
