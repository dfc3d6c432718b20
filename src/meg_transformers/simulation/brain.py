"""Where a simulated subject's sources lie, and what each one does."""

from dataclasses import dataclass
from functools import lru_cache

import mne
import numpy as np

from meg_transformers.simulation.sensors import HEAD_CENTRE, lead_field, simulated_info, tangents, unit

STATE_NAMES = ("quiet", "alpha", "left beta", "right beta")
NUM_WORD_FEATURES = 24
_NUM_BACKGROUND = 120
_DIPOLES_PER_RHYTHM = 6
_RHYTHM_DIRECTIONS = ((0.0, -0.9, 0.35), (-0.65, 0.1, 0.75), (0.65, 0.1, 0.75))
_AUDITORY_DIRECTIONS = ((-1.0, 0.0, 0.15), (1.0, 0.0, 0.15))


@dataclass(frozen=True)
class DipoleSource:
    """One dipole. `start` and `width` (seconds) place a response's single cycle after its event."""

    role: str
    position: np.ndarray
    orientation: np.ndarray
    start: float = 0.0
    width: float = 0.0


@dataclass(frozen=True)
class Brain:
    """A subject in a scanner. `gain` is (MEG and EEG channels, sources), per A·m."""

    info: mne.Info
    sources: list[DipoleSource]
    gain: np.ndarray
    alpha_frequency: float
    beta_frequency: float

    def indices(self, *roles: str) -> list[int]:
        """Return the numbers of the sources that have one of these roles."""
        return [index for index, source in enumerate(self.sources) if source.role in roles]


@lru_cache(maxsize=8)
def make_brain(subject: int, system: str, eeg: bool, sfreq: float, conditions: tuple[str, ...]) -> Brain:
    """Place a subject's sources: one plan for everybody, which each subject departs from in their own way."""
    plan = _plan(conditions)
    rng = np.random.default_rng([1, subject])
    head_shift = rng.uniform(-0.003, 0.003, 3)
    alpha, beta, delay = 10 + rng.uniform(-1, 1), 20 + rng.uniform(-2, 2), rng.uniform(-0.015, 0.015)
    sources = []
    for source in plan:
        position = source.position + rng.uniform(-0.005, 0.005, 3)
        orientation = unit(source.orientation + rng.normal(0, 0.15, 3))
        sources.append(DipoleSource(source.role, position, orientation, source.start + delay, source.width))
    info = simulated_info(system, eeg, sfreq, head_shift)
    gain = lead_field(info, np.array([s.position for s in sources]), np.array([s.orientation for s in sources]))
    return Brain(info, sources, gain, alpha, beta)


def _plan(conditions: tuple[str, ...]) -> list[DipoleSource]:
    """List the sources. Without conditions, the responses are those to words."""
    rng = np.random.default_rng(0)

    def place(
        role: str, direction: object, spread: float = 0.0, start: float = 0.0, width: float = 0.0
    ) -> DipoleSource:
        outward = unit(unit(np.asarray(direction)) + rng.normal(0, spread, 3))
        angle = rng.uniform(0, 2 * np.pi)
        first, second = tangents(outward)
        # Mostly tangential, as MEG is blind to the radial part.
        orientation = unit(np.cos(angle) * first + np.sin(angle) * second + rng.normal(0, 0.3) * outward)
        return DipoleSource(role, HEAD_CENTRE + rng.uniform(0.056, 0.064) * outward, orientation, start, width)

    plan = [place("background", direction) for direction in _cap(_NUM_BACKGROUND, lowest=-0.35)]
    for state, centre in zip(STATE_NAMES[1:], _RHYTHM_DIRECTIONS, strict=True):
        plan += [place(state, centre, spread=0.25) for _ in range(_DIPOLES_PER_RHYTHM)]
    if not conditions:
        plan += [place("onset", side, start=0.04, width=0.14) for side in _AUDITORY_DIRECTIONS]
        for role, count, earliest in (("word", NUM_WORD_FEATURES, 0.05), ("context", 8, 0.2)):
            plan += [
                place(role, direction, 0.1, earliest + rng.uniform(0, 0.12), rng.uniform(0.16, 0.26))
                for direction in _cap(count, lowest=0.0)
            ]
        return plan
    plan.append(place("onset", (0.0, -1.0, 0.05), start=0.04, width=0.14))
    plan.append(place("offset", (0.3, -1.0, 0.1), start=0.04, width=0.18))
    for number, name in enumerate(conditions):
        # Steps of the golden angle keep any number of conditions apart.
        azimuth = 2.39996 * number - 0.5
        centre = (np.cos(azimuth), np.sin(azimuth), 0.2 + 0.5 * (number % 3))
        plan += [
            place(f"condition {name}", centre, 0.25, start + rng.uniform(0, 0.06), width)
            for start, width in ((0.05, 0.16), (0.12, 0.22), (0.2, 0.28))
        ]
    return plan


def _cap(count: int, lowest: float) -> np.ndarray:
    """Spread directions evenly over the sphere above a height, along a Fibonacci spiral."""
    height = 1 - (np.arange(count) + 0.5) / count * (1 - lowest)
    azimuth = 2.39996 * np.arange(count)
    return np.c_[np.sqrt(1 - height**2) * np.cos(azimuth), np.sqrt(1 - height**2) * np.sin(azimuth), height]
