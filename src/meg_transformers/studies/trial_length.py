"""Does the response to a stimulus's end move when the stimulus gets shorter or longer than in training?"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from meg_transformers.errors import InputError
from meg_transformers.recordings.events import Events
from meg_transformers.studies.common.forecasting import study_model
from meg_transformers.studies.common.frame import Outcome, Study

_PAUSE = 0.5


def run(study: Study) -> Outcome:
    """Generate `trials` stimuli of each of the `durations`, of random class, without retraining."""
    durations, trials = study.setting("durations", [0.2, 0.5, 0.8]), study.setting("trials", 40)
    if len(set(durations)) < 2 or min(durations) <= 0 or trials < 2:
        raise InputError("The study needs two or more durations above 0 s, and two or more trials of each.")
    candidate = study_model(study, study.sources())

    def measure() -> dict[str, Any]:
        names, sfreq = candidate.extractor.condition_names[1:], candidate.extractor.sampling_rate
        if not candidate.model.conditioner.num_stimuli or not names:
            raise InputError("The study needs a conditional model, such as gpt2meg, that was trained with events.")
        random = np.random.default_rng(study.seed)
        lengths = random.permutation(np.repeat(durations, trials))
        onsets = _PAUSE + np.r_[0, np.cumsum(lengths + _PAUSE)[:-1]]
        events = Events.create(onsets, lengths, random.choice(names, len(lengths)).tolist())
        values = candidate.generate(candidate.signals[0], onsets[-1] + max(durations) + 2 * _PAUSE, events).read()
        starts, stops, _ = events.to_samples(sfreq, 0)
        rest = _without_onset_response(values / values.std(axis=1, keepdims=True), starts, stops, round(_PAUSE * sfreq))
        powers = []
        for duration in durations:
            samples = starts[lengths == duration, None] + np.arange(round((duration + _PAUSE) * sfreq))
            powers.append(np.sqrt(np.square(rest[:, samples].mean(axis=1)).mean(axis=0)))
        return {"sfreq": sfreq, "powers": powers}

    result = study.step("the rollout", measure)
    rows = [
        {
            "duration": duration,
            "peak_after_onset": np.argmax(power) / result["sfreq"],
            "peak_after_offset": np.argmax(power) / result["sfreq"] - duration,
            "peak_over_median": max(power) / np.median(power),
        }
        for duration, power in zip(durations, result["powers"], strict=True)
    ]

    def draw(figure: Figure) -> None:
        axis = figure.subplots()
        for index, (duration, power) in enumerate(zip(durations, result["powers"], strict=True)):
            axis.plot(np.arange(len(power)) / result["sfreq"], power, f"C{index + 1}", label=f"{duration:g} s stimulus")
            axis.axvline(duration, color=f"C{index + 1}", linestyle=":")
        axis.set(
            xlabel="Time from onset (s); dotted lines are offsets", ylabel="RMS over channels of the trial mean (z)"
        )
        axis.legend(frameon=False)

    caption = (
        "Generated responses, less what is locked to the onset; times in seconds. If the offset response moves with "
        "the duration, its peak comes equally long after each offset."
    )
    return Outcome(rows, draw, caption)


def _without_onset_response(values: np.ndarray, starts: np.ndarray, stops: np.ndarray, pause: int) -> np.ndarray:
    """Fit one response to onsets and one to offsets, which varied durations tell apart, and remove the first."""
    longest = int((stops - starts).max())
    design = np.zeros((values.shape[1], longest + pause))
    for column in range(longest):
        design[starts + column, column] = 1
    for column in range(pause):
        design[stops + column, longest + column] = 1
    # The slight ridge settles what the two responses could trade between them, such as a constant.
    responses = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ values.T)
    return values - (design[:, :longest] @ responses[:longest]).T
