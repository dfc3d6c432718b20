"""Small stand-ins for the speech data sets, in their layouts and their vendors' formats. They hold noise."""

import csv
import json
import struct

import h5py
import mne
import numpy as np
import pandas as pd

SECONDS = 40
_RANDOM = np.random.default_rng(2)  # with this seed, the paper's hash puts a group of words in each split
WORDS = _RANDOM.choice(["The", "don't", "Holmes", "said", "None", "door", "BAD", "a", "night", "Tara"], 200).tolist()
ONSETS = (1 + 0.17 * np.arange(len(WORDS))).round(2)
SENTENCES = np.arange(len(WORDS)) // 7
_ANGLES = np.arange(4)
POSITIONS = 0.1 * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), 0.2 * _ANGLES])


def samples(sfreq, channels=4):
    """Whole femtotesla, `(channels, time)`."""
    return np.random.default_rng(sfreq).integers(-500, 500, (channels, SECONDS * sfreq))


def _rows():
    """Yield the onset, kind, label and sentence of each word, of its first phoneme, and of a pause after some."""
    for onset, word, sentence in zip(ONSETS.tolist(), WORDS, SENTENCES.tolist(), strict=True):
        yield onset, "word", word, sentence
        yield onset, "phoneme", f"{word[0].lower()}_B", sentence
        if word == "night":
            yield round(onset + 0.1, 2), "silence", None, sentence


def _write_table(path, rows, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_csv(path, sep="\t", index=False, na_rep="n/a", **options)


def libribrain(root, below="", sensors=True):
    """Return the recording's path. `below` is a folder between the root and the task's."""
    name, folder = "sub-0_ses-1_task-Sherlock1_run-1", root / below / "Sherlock1" / "derivatives"
    rows = [
        {"kind": kind, "segment": label or "", "sentenceidx": sentence, "timemeg": onset, "duration": 0.1}
        for onset, kind, label, sentence in _rows()
    ]
    _write_table(folder / "events" / f"{name}_events.tsv", rows)
    names, types = ["MEG0111", "MEG0112", "MEG0113", "MEG2641"], ["mag", "grad", "grad", "mag"]
    (folder / "serialised").mkdir()
    with h5py.File(path := folder / "serialised" / f"{name}_proc-bads+headpos+sss+notch+bp+ds_meg.h5", "w") as file:
        file["data"], file["times"] = (1e-15 * samples(250)).astype(np.float32), np.arange(SECONDS * 250) / 250
        file.attrs.update(sample_frequency=250.0, highpass_cutoff=0.1, lowpass_cutoff=125.0)
        file.attrs.update(channel_names=", ".join(names), channel_types=", ".join(types))
    if sensors:
        listed = [
            {"ch_name": name, "loc": [*position, *np.eye(3).flat], "coil_type": 3024 if kind == "mag" else 3012}
            for name, kind, position in zip(names, types, POSITIONS, strict=True)
        ]
        (root / "meg_sensors_information.json").write_text(json.dumps(listed[::-1]))
    return path


def armeni(root):
    """Return the recording's path. As CTF does, it stores the samples in trials of 10 s, with a clock that runs on."""
    name, folder = "sub-001_ses-001_task-compr", root / "sub-001" / "ses-001" / "meg"
    rows = [{"onset": 0.9, "duration": None, "type": "wav_onset", "value": "100"}]
    for onset, kind, label, _ in _rows():
        kind = "phoneme" if kind == "phoneme" else "word"
        rows.append({"onset": onset, "duration": 0.1, "type": f"{kind}_onset_01", "value": f'"{label or "sp"}"'})
    _write_table(folder / f"{name}_events.tsv", rows, quoting=csv.QUOTE_NONE, quotechar="|")
    _write_ctf(path := folder / f"{name}_meg.ds", 120)
    _describe(
        root, path, mne.io.read_raw_ctf(path), {"mag": "MEGGRADAXIAL", "ref_meg": "MEGREFMAG", "misc": "SYSCLOCK"}
    )
    return path


def meg_masc(root, flat):
    """Return the recording's path. Without `flat`, the table has the original's dicts."""
    name, folder, rows = "sub-01_ses-0_task-0", root / "sub-01" / "ses-0" / "meg", []
    for onset, kind, label, sentence in _rows():
        entry = {"story": "lw1", "kind": "sound" if label is None else kind, "speech_rate": float("nan")}
        entry |= {} if label is None else {kind: label, "sequence_id": float(sentence)}
        columns = {"trial_type": entry["kind"], **entry} if flat else {"trial_type": repr(entry)}
        rows.append({"onset": onset, "duration": 0.1, **columns, "value": len(rows), "sample": round(100 * onset)})
    _write_table(folder / f"{name}_events.tsv", rows)
    _write_kit(path := folder / f"{name}_meg.con", 100)
    _describe(root, path, mne.io.read_raw_kit(path, stim=None), {"mag": "MEGGRADAXIAL", "misc": "MISC"})
    return path


def _describe(root, path, raw, types):
    """Write the BIDS sidecars."""
    rows = {"name": raw.ch_names, "type": [types[kind] for kind in raw.get_channel_types()], "status": "good"}
    _write_table(path.with_name(path.stem.replace("_meg", "_channels.tsv")), rows | {"units": "n/a"})
    path.with_suffix(".json").write_text(json.dumps({"PowerLineFrequency": 50}))
    (root / "dataset_description.json").write_text(json.dumps({"Name": "A stand-in", "BIDSVersion": "1.6.0"}))


def _write_ctf(folder, sfreq):
    names, trial = ["MLC11-4304", "MLC12-4304", "MRT11-4304", "MZO01-4304", "BG1-4304", "SCLK01-177"], 10 * sfreq
    header = bytearray(1846)
    header[:7] = b"MEG41RS"
    struct.pack_into(">ih2xddh", header, 1288, trial, len(names), sfreq, SECONDS, SECONDS // 10)
    header += b"".join(name.encode().ljust(32, b"\0") for name in names)
    channels = [*((5, 1e15, 3, position) for position in POSITIONS), (0, 1e15, 0, (0, 0, 0.3)), (17, 1, 0, (0, 0, 0))]
    for kind, gain, grade, position in channels:
        coil = struct.pack(">3d8x3d", *np.multiply(position, 100), 0, 0.6, 0.8)  # its place in cm, and its normal
        header += struct.pack(">h6x4dhh4x", kind, gain, 1, 1, 0, 2, grade) + coil.ljust(16 * 80, b"\0")
    header += struct.pack(">h", len(POSITIONS))
    for name in names[: len(POSITIONS)]:  # what third-order compensation takes of the reference sensor
        header += struct.pack(">32s4s4xh1550sd392x", name.encode(), b"G3BR", 1, b"BG1-4304", 0.1)
    values = np.vstack([samples(sfreq, 5), 1 + np.arange(SECONDS * sfreq)]).reshape(len(names), -1, trial)
    folder.mkdir()
    (folder / f"{folder.stem}.res4").write_bytes(header)
    (folder / f"{folder.stem}.meg4").write_bytes(b"MEG41CP\0" + values.swapaxes(0, 1).astype(">i4").tobytes())
    places = {"nasion": (9, 0, 0), "left ear": (0, 7, 0), "right ear": (0, -7, 0)}
    coils = [
        f"measured {name} coil position relative to {frame} (cm):\nx = {x}\ny = {y}\nz = {z}\n"
        for frame in ("dewar", "head")
        for name, (x, y, z) in places.items()
    ]
    (folder / f"{folder.stem}.hc").write_text("".join(coils))


def _write_kit(path, sfreq):
    values = np.vstack([samples(sfreq), np.zeros((8, SECONDS * sfreq))])  # eight silent trigger lines
    sensors = [struct.pack("<i5d", 2, *position, 30, 40) for position in POSITIONS]
    parts = {  # by their number in the file's directory
        1: struct.pack("<3i256xi256x188xd3i", 2, 4, 442, len(values), 2.0**16, 0, 16, 16),
        4: b"".join(entry.ljust(80, b"\0") for entry in [*sensors, *[struct.pack("<i", 0)] * 8]),
        5: struct.pack("<2d", 0, 1e-15) * len(values),
        7: bytes(4),
        8: struct.pack("<id2i", 1, sfreq, 0, values.shape[1]),
        9: values.T.astype("<i2").tobytes(),
    }
    directory, offset = [struct.pack("<4i", 0, 16, 32, 32)], 32 * 16
    for number in range(1, 32):
        directory.append(struct.pack("<4i", offset, 80, 1, number in parts))
        offset += len(parts.get(number, b""))
    path.write_bytes(b"".join([*directory, *parts.values()]))
