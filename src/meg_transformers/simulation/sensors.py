"""The simulated scanners, and the fields that dipoles make in them."""

from functools import cache
from importlib.resources import files

import mne
import numpy as np
from mne.io.constants import FIFF

from meg_transformers.recordings.sensors import sphere_centre

SYSTEMS = ("neuromag", "ctf", "kit")
HEAD_CENTRE = np.array([0.0, 0.0, 0.04])  # head coordinates, metres
HEAD_RADIUS = 0.09
STIM_CHANNEL = "STI 014"
_KIT_CHANNELS = 208


def simulated_info(system: str, eeg: bool, sfreq: float, head_shift: np.ndarray) -> mne.Info:
    """Describe a scanner: MEG, then EEG if asked for, then the stimulus channel.

    Args:
        system: One of `SYSTEMS`.
        eeg: Whether to add 64 electrodes of the 10-10 system.
        sfreq: Sampling rate in Hz.
        head_shift: (3,) how far the head sits from the helmet's centre, in metres.
    """
    helmet = _helmet(system)
    electrodes = mne.channels.make_standard_montage("biosemi64", head_size=HEAD_RADIUS).get_positions()
    eeg_names = list(electrodes["ch_pos"]) if eeg else []
    types = helmet.get_channel_types() + ["eeg"] * len(eeg_names) + ["stim"]
    info = mne.create_info([*helmet.ch_names, *eeg_names, STIM_CHANNEL], sfreq, types)
    for channel, source in zip(info["chs"], helmet["chs"], strict=False):
        channel.update(loc=source["loc"].copy(), coil_type=source["coil_type"], coord_frame=FIFF.FIFFV_COORD_DEVICE)
    if eeg:
        montage = mne.channels.make_dig_montage(
            {name: position + HEAD_CENTRE for name, position in electrodes["ch_pos"].items()},
            nasion=[0, 0.081, 0],
            lpa=[-0.081, 0, 0],
            rpa=[0.081, 0, 0],
            coord_frame="head",
        )
        info.set_montage(montage, verbose="error")
    transform = np.eye(4)
    transform[:3, 3] = HEAD_CENTRE - sphere_centre(np.array([ch["loc"][:3] for ch in helmet["chs"]])) - head_shift
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", transform)
    return info


def lead_field(info: mne.Info, positions: np.ndarray, orientations: np.ndarray) -> np.ndarray:
    """Return each dipole's field per A·m in a spherical head, as (MEG and EEG channels, dipoles)."""
    eeg = "eeg" in info.get_channel_types()
    sources = mne.setup_volume_source_space(pos={"rr": positions, "nn": orientations}, verbose="error")
    forward = mne.make_forward_solution(info, None, sources, _head_model(eeg), eeg=eeg, verbose="error")
    free = forward["sol"]["data"].reshape(-1, len(positions), 3)
    return np.einsum("cdx,dx->cd", free, orientations)


def tangents(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two unit vectors at right angles to each of the unit vectors (n, 3), and to each other."""
    first = unit(np.cross(directions, [0.123, 0.456, 0.881]))
    return first, np.cross(directions, first)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors along the last axis to length one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@cache
def _head_model(layers: bool) -> mne.bem.ConductorModel:
    return mne.make_sphere_model(HEAD_CENTRE, HEAD_RADIUS if layers else None, verbose="error")


@cache
def _helmet(system: str) -> mne.Info:
    if system == "kit":
        return _kit_helmet()
    return mne.channels.read_meg_canonical_info("ctf275" if system == "ctf" else system, verbose="error")


def _kit_helmet() -> mne.Info:
    """Spread axial gradiometers evenly over MNE's KIT helmet surface, as it ships no KIT sensor positions."""
    surface = mne.read_bem_surfaces(str(files("mne") / "data" / "helmets" / "KIT.fif.gz"), verbose="error")[0]["rr"]
    chosen = [int(surface[:, 2].argmax())]
    distance = np.full(len(surface), np.inf)
    while len(chosen) < _KIT_CHANNELS:
        distance = np.minimum(distance, np.linalg.norm(surface - surface[chosen[-1]], axis=1))
        chosen.append(int(distance.argmax()))
    normals = unit(surface[sorted(chosen)] - sphere_centre(surface))
    locations = np.hstack([surface[sorted(chosen)], *tangents(normals), normals])
    info = mne.create_info([f"MEG {number + 1:03d}" for number in range(_KIT_CHANNELS)], 1000.0, "mag")
    for channel, location in zip(info["chs"], locations, strict=True):
        channel.update(loc=location, coil_type=FIFF.FIFFV_COIL_KIT_GRAD)
    return info
