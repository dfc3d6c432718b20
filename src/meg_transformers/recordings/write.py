"""Write generated recordings as FIF files."""

import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import mne
import numpy as np

from meg_transformers.errors import InputError
from meg_transformers.recordings.building import escaped, is_generated, rename_conditions, unescaped
from meg_transformers.recordings.events import Events
from meg_transformers.recordings.files import data_files
from meg_transformers.recordings.mne_private import Channels, LazyRaw
from meg_transformers.storage import Output, OutputFormat, StrPath
from meg_transformers.storage.signals import deferring_signals


class PieceWriter:
    """Collects a long synthetic recording on disk, piece by piece, in constant memory.

    Args:
        output: The FIF file that `save` writes.
        scratch: An empty folder.
        info: The channels, as from `make_info`.
    """

    def __init__(self, output: Output, scratch: Path, info: mne.Info) -> None:
        self.output, self.samples, self.info, self.length = output, scratch / "samples", info, 0

    def append(self, values: np.ndarray) -> None:
        """Add `(channels, time)` in SI units."""
        with self.samples.open("ab") as file:
            file.write(values.T.astype(np.float32).tobytes())
        self.length += values.shape[1]

    def _read(self, channels: Channels, start: int, stop: int) -> np.ndarray:
        count = self.info["nchan"]
        values = np.fromfile(self.samples, np.float32, (stop - start) * count, offset=4 * start * count)
        return values.reshape(-1, count).T[channels]

    def save(self, events: Events, label: str | None) -> None:
        """Write what has been added, if anything, with the events within it. `label` is as for `Output.writing`."""
        if self.length:
            raw = LazyRaw(self.info, self.length, self._read)  # so that MNE saves it a buffer at a time
            raw.set_annotations(events.between(0, self.length / self.info["sfreq"]).to_annotations(), verbose="error")
            with self.output.writing(label) as path:
                save_fif(raw, path)


def write_pieces(
    pieces: Iterable[np.ndarray], outputs: Sequence[Output], info: mne.Info, events: Sequence[Events]
) -> float:
    """Write pieces `(outputs, channels, time)`, in SI units, to FIF files, and return their length in seconds.

    An interruption saves what there is. A failure saves nothing, so that it cannot pass for a short recording.
    """
    with ExitStack() as stack:
        writers = [PieceWriter(output, stack.enter_context(output.scratch()), info) for output in outputs]

        def save(label: str | None) -> None:
            # As callbacks, so that a file which cannot be saved does not cost the others.
            with deferring_signals(), ExitStack() as each:
                for writer, own_events in zip(writers, events, strict=True):
                    each.callback(writer.save, own_events, label)

        try:
            for piece in pieces:
                with deferring_signals():  # so that all files end at the same sample
                    for writer, values in zip(writers, piece, strict=True):
                        writer.append(values)
        except KeyboardInterrupt:
            save("interrupted")
            raise
        save(None)
    return float(writers[0].length / info["sfreq"])


GENERATED = OutputFormat("generated recording", lambda path: data_files(path) if is_generated(path) else [])


def save_fif(data: mne.io.BaseRaw | mne.BaseEpochs, path: Path, precision: str = "single") -> None:
    """Save data, with the names of its conditions in a form that FIF holds and that our reader undoes."""
    rename_conditions(data, escaped)
    try:
        data.save(path, fmt=precision, verbose="error")
    finally:
        rename_conditions(data, unescaped)


def names_epochs(path: StrPath) -> bool:
    """Say whether a file's name is that of epochs, by MNE's convention."""
    return re.search(r"[-_]epo\.fif(\.gz)?$", str(path)) is not None


def fif_output(path: StrPath, overwrite: bool, inputs: Iterable[Path], kind: OutputFormat = GENERATED) -> Output:
    """Refuse, before any work is done, a FIF file that cannot or must not be written."""
    if not re.search(r"\.fif(\.gz)?$", str(path)):
        raise InputError(f"The output is a FIF file, so its name must end in .fif, as in {Path(path).stem}_raw.fif.")
    return Output(path, kind, overwrite, inputs)
