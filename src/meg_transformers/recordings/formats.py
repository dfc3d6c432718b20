"""Open one recording on disk with the reader that MNE has for its format."""

import os
import re
import warnings
from pathlib import Path

import mne

from meg_transformers.errors import InputError, listing
from meg_transformers.recordings import libribrain
from meg_transformers.recordings.building import is_generated, rename_conditions, unescaped
from meg_transformers.recordings.mne_private import file_headers
from meg_transformers.recordings.names import guess_type

BTI_DATA = re.compile(r"(h?c|e),rf.*")
_UNTYPED_SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".ahdr", ".set", ".cnt", ".lay")
_TRUNCATED = re.compile(r"Invalid tag|does not match the file size|file size.*(smaller|truncat)", re.IGNORECASE)


def open_file(path: Path) -> mne.io.BaseRaw | mne.BaseEpochs:
    """Open a recording, without loading its samples where the format allows."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty. Copy the recording again.")
    try:
        with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
            warnings.simplefilter("always")
            opened = _open(path)
            if isinstance(opened, mne.io.BaseRaw):
                opened.get_data(start=opened.n_times - 1)
    except InputError:
        raise
    # MNE's readers raise nearly every kind of exception, for a damaged file and for a sound one of another kind alike.
    except Exception as error:
        reason = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(
            f"Cannot read {path} as a recording (MNE says: {reason}). If one of MNE's readers opens it with other "
            "options or packages, save it from there as FIF. If the file is truncated, copy it again."
        ) from error
    if any(_TRUNCATED.search(str(warning.message)) for warning in caught):
        raise InputError(
            f"{path} is truncated: it ends before its data does. Copy it again; or, to use the part that is there, "
            "open it with MNE and save it anew."
        )
    if is_generated(opened):
        rename_conditions(opened, unescaped)
    if path.name.lower().endswith(_UNTYPED_SUFFIXES):
        _retype_auxiliary_channels(opened.info)
    return opened


def with_one_rate(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Load a copy of an EDF, BDF or GDF whose channels differ in rate, which MNE resamples rightly only as a whole."""
    header = file_headers(raw)[0]
    if raw.preload or "max_samp" not in header or (header["n_samps"][header["sel"]] == header["max_samp"]).all():
        return raw
    return raw.copy().load_data(verbose="error")


def _open(path: Path) -> mne.io.BaseRaw | mne.BaseEpochs:
    name = path.name.lower()
    if name.endswith((".fif", ".fif.gz")):
        return _open_fif(path)
    if BTI_DATA.fullmatch(name) or (not path.suffix and path.with_name("config").is_file()):
        head_shape = path.with_name("hs_file")
        return mne.io.read_raw_bti(
            os.fspath(path.absolute()),
            path.with_name("config").absolute(),
            head_shape.absolute() if head_shape.exists() else None,
        )
    if libribrain.is_serialised(path):
        return libribrain.RawLibriBrain(path)
    if name.endswith(".mat"):
        return _open_fieldtrip(path)
    if name.endswith(".raw"):
        return mne.io.read_raw_egi(path)
    if name.endswith((".eeg", ".dat", ".vmrk")) and path.with_suffix(".vhdr").exists():
        path = path.with_suffix(".vhdr")
    try:
        return mne.io.read_raw(path)
    except TypeError:
        if not name.endswith(".set"):
            raise
        return mne.read_epochs_eeglab(path)


def _open_fif(path: Path) -> mne.io.BaseRaw | mne.BaseEpochs:
    try:
        # A gzipped file cannot seek, so reading it block by block would unpack it again for every block.
        return mne.io.read_raw_fif(path, allow_maxshield="yes", preload=path.suffix.lower() == ".gz")
    except ValueError as error:
        if "No raw data" not in str(error):
            raise
        return mne.read_epochs(path, proj=False)


def _open_fieldtrip(path: Path) -> mne.io.BaseRaw | mne.BaseEpochs:
    from pymatreader import read_mat

    variables = read_mat(path, ignore_fields=["previous"])
    names = [name for name, value in variables.items() if isinstance(value, dict) and {"trial", "label"} <= set(value)]
    if "data" not in names and len(names) != 1:
        raise ValueError(f"one FieldTrip structure with trials is needed, but it holds {listing(names)}")
    name = "data" if "data" in names else names[0]
    several = isinstance(variables[name]["time"], list)
    opened = (mne.read_epochs_fieldtrip if several else mne.io.read_raw_fieldtrip)(path, None, name)
    if not {"elec", "grad"} & set(variables[name]):  # MNE then calls every channel misc
        opened.set_channel_types({channel: guess_type(channel) for channel in opened.ch_names}, on_unit_change="ignore")
    return opened


def _retype_auxiliary_channels(info: mne.Info) -> None:
    """Set the types of eye, heart and other auxiliary channels, which these formats all call EEG."""
    electrodes = [info.ch_names[i] for i in mne.pick_types(info, eeg=True, exclude=())]
    types = {name: kind for name in electrodes if (kind := guess_type(name)) not in ("eeg", "mag", "grad")}
    info.set_channel_types(types, on_unit_change="ignore", verbose="error")
