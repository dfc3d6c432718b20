"""Localise evoked responses with dSPM, from EEG alone and with synthetic, ridge-mapped or real MEG."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from meg_transformers.errors import InputError
from meg_transformers.metrics.scaling import correlate
from meg_transformers.recordings.reader import Source
from meg_transformers.recordings.sensors import sphere_centre
from meg_transformers.studies.common.drawing import draw_bars
from meg_transformers.studies.common.frame import Outcome, Study
from meg_transformers.studies.common.synthesis import INPUTS, Experiment, Trials, average

_LAMBDA2 = 1 / 9  # MNE's usual choice for averages


def run(study: Study) -> Outcome:
    """Map each subject's response to each condition. `forward` names a forward model, in place of a sphere."""
    tmin, tmax = study.setting("tmin", -0.2), study.setting("tmax", 0.45)
    given, spacing = study.setting("forward", ""), study.setting("grid_mm", 10.0)
    if not tmin < 0 < tmax or not 3 <= spacing <= 40:
        raise InputError("It takes tmin < 0 < tmax, since the noise comes from before the onset, and grid_mm 3 to 40.")
    forward = _read_forward(given) if given else None
    experiment = Experiment(study)
    folder = experiment.generator()

    def localise() -> list[dict]:
        rows, model = [], forward
        for trials in experiment.trials(folder, tmin, tmax):
            model = model or _sphere_forward(trials.extractor, spacing)
            rows += _score(trials, model, tmin, _true_dipoles(experiment.sources, trials.subject))
        return average(rows)

    rows = study.step("the source maps", localise)
    labels = {"map_correlation": "r with the map from EEG + real MEG", "peak_error_mm": "Peak to true dipole (mm)"}

    def draw(figure: Figure) -> None:
        for axis, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
            draw_bars(axis, {row["input"]: row[key] for row in rows}, label)

    caption = (
        f"dSPM on {'the given forward model' if given else 'a sphere'}, as its RMS after the onset, averaged over "
        "conditions and subjects. The peak's distance to the nearest dipole of the response needs simulated data."
    )
    return Outcome(rows, draw, caption)


def _read_forward(path: str) -> mne.Forward:
    try:
        return mne.read_forward_solution(Path(path).expanduser(), verbose="error")
    except Exception as error:  # MNE raises many kinds on a file of another sort
        raise InputError(f"Cannot read {path} as a forward model ({error}). Give a -fwd.fif file.") from error


def _sphere_forward(extractor: Any, spacing: float) -> mne.Forward:
    sensors, electrodes = extractor.fitted_sensors, extractor.eeg_sensors.positions
    if not sensors.located.all() or sensors.device_to_head is None:
        raise InputError("A sphere needs every sensor's position and the head transform. Pass --set forward=FILE.")
    centre = sphere_centre(electrodes)
    sphere = mne.make_sphere_model(centre, np.linalg.norm(electrodes - centre, axis=1).mean(), verbose="error")
    # MEG is blind at the centre of a sphere.
    grid = mne.setup_volume_source_space(pos=spacing, sphere=sphere, exclude=20.0, verbose="error")
    return mne.make_forward_solution(sensors.to_info(extractor.sampling_rate), None, grid, sphere, verbose="error")


def _true_dipoles(sources: Sequence[Source], subject: str | None) -> pd.DataFrame | None:
    """Read the truth that the simulator wrote beside a subject's recording."""
    roots = {root for source in sources if source.path for root in source.path.resolve().parents[:4]}
    files = (file for root in sorted(roots) for file in (root / "derivatives" / "truth").glob("sub-*/*_dipoles.tsv"))
    file = next((file for file in files if file.parent.name == f"sub-{subject}"), None)
    return None if file is None else pd.read_csv(file, sep="\t")


def _score(trials: Trials, forward: mne.Forward, tmin: float, truth: pd.DataFrame | None) -> list[dict[str, Any]]:
    maps = {name: dict(_maps(trials, values, forward, tmin)) for name, values in trials.inputs()}
    reference, rows = maps.get(INPUTS["real"]), []
    for name, by_condition in maps.items():
        for condition, values in by_condition.items():
            row = {"input": name, "map_correlation": reference and float(correlate(values, reference[condition]))}
            error = None
            if truth is not None and (truth.role == f"condition {condition}").any():
                dipoles = truth.loc[truth.role.isin([f"condition {condition}", "onset"]), ["x", "y", "z"]].to_numpy()
                error = 1000 * float(np.linalg.norm(dipoles - forward["source_rr"][values.argmax()], axis=1).min())
            rows.append(row | {"peak_error_mm": error, "trials": int((trials.labels == condition).sum())})
    return rows


def _maps(trials: Trials, values: np.ndarray, forward: mne.Forward, tmin: float) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each condition's map. An input's noise covariance comes from its own baseline."""
    extractor, electrodes = trials.extractor, trials.eeg.shape[1]
    sensors, data = extractor.eeg_sensors, extractor.unscale(values[:, :electrodes], "eeg")
    if values.shape[1] > electrodes:
        sensors = sensors.union(extractor.meg_sensors)
        data = np.concatenate([data, extractor.unscale(values[:, electrodes:])], axis=1)
    if lacking := set(sensors.names) - set(forward.ch_names):
        raise InputError(
            f"The forward model lacks {len(lacking)} of the model's channels. Compute it with MEG and EEG."
        )
    with mne.use_log_level("error"):
        epochs = mne.EpochsArray(data, sensors.to_info(extractor.sampling_rate), tmin=tmin)
        epochs.set_eeg_reference("average", projection=True)
        # Synthetic MEG is nearly a function of the EEG, so without regularisation the covariance is singular.
        noise = mne.cov.regularize(mne.compute_covariance(epochs, tmax=0, rank="full"), epochs.info, rank="full")
        inverse = mne.minimum_norm.make_inverse_operator(epochs.info, forward, noise, depth=None)
        prepared = mne.minimum_norm.prepare_inverse_operator(inverse, 1, _LAMBDA2, "dSPM")
        for condition in np.unique(trials.labels):
            evoked = epochs[trials.labels == condition].average().crop(tmin=0)
            estimate = mne.minimum_norm.apply_inverse(evoked, prepared, _LAMBDA2, "dSPM", prepared=True)
            yield str(condition), np.sqrt(np.square(estimate.data).mean(axis=1))
