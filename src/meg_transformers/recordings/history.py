"""What was done to a recording's samples, as far as source analysis must know it. It names nobody and no date."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import mne
import numpy as np
from mne.io.constants import FIFF

from meg_transformers.errors import warn
from meg_transformers.recordings.mne_private import unlocked
from meg_transformers.recordings.names import match_names
from meg_transformers.recordings.sensors import Sensors

_MOST_OF_A_VECTOR = 0.9  # of its norm; below that MNE warns too
_AVERAGE = int(FIFF.FIFFV_PROJ_ITEM_EEG_AVREF)


@dataclass(frozen=True, eq=False)
class Weights:
    """Rows of weights over channels: a projector's vectors, or what CTF's compensation takes of each reference.

    Attributes:
        kind: MNE's code for the projector or the compensation.
        names: The channels.
        values: `(rows, channels)`.
    """

    kind: int
    names: list[str]
    values: np.ndarray

    def on(self, names: Sequence[str]) -> "Weights":
        """Keep the channels that are among `names`, as these spell them."""
        pairs = [(name, i) for name, i in zip(names, match_names(names, self.names), strict=True) if i is not None]
        return Weights(self.kind, [name for name, _ in pairs], self.values[:, [i for _, i in pairs]])

    def equals(self, other: "Weights") -> bool:
        """Say whether both are the same, but for rounding, on the channels that they share."""
        theirs = other.on(self.names)
        ours = self.on(theirs.names).values
        if not theirs.names or self.kind != other.kind or ours.shape != theirs.values.shape:
            return False
        return self.kind == _AVERAGE or bool(np.linalg.norm(ours - theirs.values) <= 1e-3 * np.linalg.norm(ours))


@dataclass(frozen=True, eq=False)
class History:
    """The part of an `mne.Info` that describes the samples, and not the sensors.

    Attributes:
        band: What is left in Hz after all filters, the recording's own included.
        projectors: Those that have been applied, an average reference among them.
        custom_reference: Whether the EEG has been given another reference.
        device_to_head: The 4 × 4 head transform, if there is one.
        references: CTF's reference sensors, if the data is compensated and the file had them.
        compensation: Their weights, a row for each.
    """

    band: Sequence[float]
    projectors: list[Weights] = field(default_factory=list)
    custom_reference: bool = False
    device_to_head: list[list[float]] | None = None
    references: Sensors | None = None
    compensation: Weights | None = None

    @classmethod
    def of(
        cls, original: mne.Info, bads: Sequence[str], sensors: Sensors, band: tuple[float, float], averaged: bool
    ) -> "History":
        """Describe a recording once it has been preprocessed, which applies all of its projectors.

        Args:
            original: The recording's own.
            bads: The channels that preprocessing left out.
            sensors: The channels that were kept, at the compensation grade that they were brought to.
            band: The pass band of preprocessing in Hz.
            averaged: Whether preprocessing referenced the EEG to its average.
        """
        good, projectors, custom = [name for name in original.ch_names if name not in bads], [], False
        for item in original["projs"]:
            stored = Weights(
                int(item["kind"]), list(item["data"]["col_names"]), item["data"]["data"].astype(np.float32)
            )
            applied, kept = (np.linalg.norm(stored.on(good).on(names).values) for names in (good, sensors.names))
            if kept >= _MOST_OF_A_VECTOR * applied:
                projectors.append(stored.on(sensors.names))
            elif kept and stored.kind == _AVERAGE:
                custom = True
            elif kept:
                warn(
                    "A projector was applied over more channels than are modelled, and is not listed for these few, "
                    "since MNE would take their signal away with it. For source analysis, model all of them."
                )
        electrodes = [name for name, kind in zip(sensors.names, sensors.types, strict=True) if kind == "eeg"]
        if averaged and electrodes:
            mean = np.full((1, len(electrodes)), len(electrodes) ** -0.5, np.float32)
            projectors = [*(item for item in projectors if item.kind != _AVERAGE), Weights(_AVERAGE, electrodes, mean)]
        low, high = max(band[0], original["highpass"]), min(band[1], original["lowpass"])
        history = cls(
            band=[float(edge) for edge in ((low, high) if low < high else band)],  # some headers hold nonsense
            projectors=[item for item in projectors if item.values.any()],
            custom_reference=bool((custom or original["custom_ref_applied"]) and electrodes) and not averaged,
            device_to_head=sensors.device_to_head,
        )
        for item in original["comps"]:
            table = item["data"]
            if item["kind"] == sensors.compensation_grade and set(table["col_names"]) <= set(original.ch_names):
                references = Sensors.from_info(original).pick([original.ch_names.index(n) for n in table["col_names"]])
                weights = Weights(
                    int(np.ravel(item["ctfkind"])[0]), list(table["row_names"]), table["data"].T.astype(np.float32)
                )
                return replace(history, references=references, compensation=weights)
        return history

    @classmethod
    def shared_by(cls, histories: Sequence["History | None"], whose: str) -> "History | None":
        """Describe what a model generates that has learnt from all of these recordings."""
        known = [history for history in histories if history is not None]
        if len(known) < len(histories):
            return None
        first = known[0]
        common = [item for item in first.projectors if all(any(map(item.equals, h.projectors)) for h in known)]
        if any(len(history.projectors) > len(common) for history in known):
            warn(
                f"The recordings of {whose} have different projectors. Generated data lists only the {len(common)} "
                "that they share, so its source estimates will be biased. Give all of them the same projectors."
            )
        return replace(
            first,
            band=[min(history.band[0] for history in known), max(history.band[1] for history in known)],
            projectors=common,
            custom_reference=any(history.custom_reference for history in known),
        )

    def describe(self, info: mne.Info) -> None:
        """Enter all this into an `info`. The compensation goes only into one that has the reference sensors."""
        projectors = [weights for item in self.projectors if (weights := item.on(info.ch_names)).values.any()]
        with unlocked(info):
            info["highpass"], info["lowpass"] = self.band[0], min(self.band[1], info["sfreq"] / 2)
            info["projs"] = [_projection(item, number) for number, item in enumerate(projectors, start=1)]
            if self.custom_reference and "eeg" in info.get_channel_types():
                info["custom_ref_applied"] = FIFF.FIFFV_MNE_CUSTOM_REF_ON
            if self.references and self.compensation and set(self.references.names) <= set(info.ch_names):
                info["comps"] = [_compensation(self.compensation.on(info.ch_names), self.references, info)]
        if self.device_to_head is not None:
            info["dev_head_t"] = mne.Transform("meg", "head", np.array(self.device_to_head))


def _table(values: np.ndarray, rows: list[str] | None, columns: list[str]) -> dict[str, object]:
    shape = {"nrow": values.shape[0], "ncol": values.shape[1]}
    return {**shape, "row_names": rows, "col_names": columns, "data": values.astype(np.float64)}


def _projection(weights: Weights, number: int) -> mne.Projection:
    # A projector's own description may hold a file's name or a subject's.
    name = "Average EEG reference" if weights.kind == _AVERAGE else f"Training data's projector {number}"
    return mne.Projection(data=_table(weights.values, None, weights.names), desc=name, kind=weights.kind, active=True)


def _compensation(weights: Weights, references: Sensors, info: mne.Info) -> dict[str, object]:
    return {
        "ctfkind": weights.kind,
        "kind": info.compensation_grade,
        "save_calibrated": True,
        "data": _table(weights.values.T, weights.names, references.names),
        "rowcals": np.ones(len(weights.names)),
        "colcals": np.ones(len(references)),
    }
