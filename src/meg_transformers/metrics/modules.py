"""The metrics as `evaluate` modules: `predictions` are generated data, and `references` are real.

An example is a `(channels, time)` array in any unit. Both sides need the same channels, in one order, at one rate.
"""

import inspect
from collections.abc import Sequence
from typing import Any, ClassVar

import datasets
import evaluate
import numpy as np

from meg_transformers.errors import InputError
from meg_transformers.metrics import connectivity, evoked, replay, specificity, spectra, stability, states
from meg_transformers.metrics.forecasting import token_scores
from meg_transformers.metrics.spectra import DEFAULT_BAND, Band

_SIGNAL = datasets.List(datasets.List(datasets.Value("float64")))
Examples = list[np.ndarray]


class _Module(evaluate.Metric):
    """What the modules share. Subclasses write `_score`, whose docstring becomes `inputs_description`."""

    _features: ClassVar[dict[str, Any]] = {"predictions": _SIGNAL, "references": _SIGNAL}
    _score: Any

    def _info(self) -> evaluate.MetricInfo:
        return evaluate.MetricInfo(
            description=self.__doc__,
            citation="",
            inputs_description=inspect.getdoc(self._score),
            features=datasets.Features(self._features),
        )

    def compute(self, *, predictions: Any = None, references: Any = None, **options: Any) -> dict[str, Any] | None:
        """Compute the metric, from these inputs and from all that were added before."""
        # Data that comes all at once skips evaluate's store, which is slow and wants equally many examples a side.
        if predictions is not None and references is not None and self.num_process == 1 and self.writer is None:
            return self._compute(predictions=predictions, references=references, **options)
        return super().compute(predictions=predictions, references=references, **options)

    def _compute(self, predictions: Any, references: Any, **options: Any) -> dict[str, Any]:
        real, generated = _examples(references, "references"), _examples(predictions, "predictions")
        training = _examples(options["training"], "training") if "training" in options else []
        if len(counts := {len(x) for x in real + generated + training}) > 1:
            raise InputError(f"All data needs the same channels, got {sorted(counts)}. compare() aligns recordings.")
        scale = np.concatenate(real, axis=1).std(axis=1, keepdims=True)
        if not scale.all():
            raise InputError(f"Channel {np.argmin(scale)} of the references is flat. Drop it from both sides.")
        if training:
            options["training"] = [x / scale for x in training]
        return self._score([x / scale for x in real], [x / scale for x in generated], **options)


class Forecasting(_Module):
    """Loss, top-1 and top-5 accuracy, and mean squared error of next-token predictions."""

    _features: ClassVar[dict[str, Any]] = {
        "predictions": datasets.List(datasets.Value("float64")),
        "references": datasets.Value("int64"),
    }
    _score = staticmethod(token_scores)

    def _compute(self, predictions: Any, references: Any, **options: Any) -> dict[str, Any]:
        logits, targets = np.asarray(predictions, float), np.asarray(references)
        if logits.shape[:-1] != targets.shape or not 0 <= targets.max(initial=-1) < logits.shape[-1]:
            raise InputError(
                "predictions are logits (..., tokens), and references (...) are ids among those tokens; got shapes "
                f"{logits.shape} and {targets.shape}, with ids up to {targets.max(initial=-1)}."
            )
        return token_scores(logits, targets, **{name: np.asarray(value) for name, value in options.items()})


class Spectrum(_Module):
    """Distances between the power spectra of generated and real data."""

    def _score(self, real: Examples, generated: Examples, sfreq: float, band: Band = DEFAULT_BAND) -> dict[str, Any]:
        """Takes `sfreq` and optionally `band`, in Hz. Gives `log_ratio`, `worst_band_ratio` and `shape_distance`."""
        sides = _joined(real, generated, sfreq, 4)
        (frequencies, first), (_, second) = (spectra.power_spectra(side, sfreq, band) for side in sides)
        coarse = (spectra.power_spectra(side, sfreq, band, segment=1.0)[1] for side in sides)
        return {
            "log_ratio": spectra.log_ratio(first, second),
            "worst_band_ratio": spectra.worst_band_ratio(frequencies, first, second),
            "shape_distance": spectra.shape_distance(*coarse),
        }


class Covariance(_Module):
    """How alike the covariances between channels are."""

    def _score(self, real: Examples, generated: Examples) -> dict[str, Any]:
        """Gives `distance`, and the `correlation` and `norm_ratio` of the off-diagonal entries."""
        matrices = [connectivity.covariance(side) for side in _joined(real, generated, 1, 2, channels=3)]
        return {
            "distance": connectivity.covariance_distance(*matrices),
            "correlation": connectivity.covariance_correlation(*matrices),
            "norm_ratio": connectivity.covariance_norm_ratio(*matrices),
        }


class Coherence(_Module):
    """The mean absolute difference in magnitude-squared coherence."""

    def _score(self, real: Examples, generated: Examples, sfreq: float, band: Band = DEFAULT_BAND) -> dict[str, Any]:
        """Takes `sfreq` and optionally `band`, in Hz. Gives `distance`."""
        cross = (
            connectivity.cross_spectra(side, sfreq, band) for side in _joined(real, generated, sfreq, 4, channels=2)
        )
        return {"distance": connectivity.coherence_distance(*map(connectivity.coherence, cross))}


class States(_Module):
    """Fits a time-delay-embedded HMM to each side, and compares the states."""

    def _score(
        self,
        real: Examples,
        generated: Examples,
        sfreq: float,
        num_states: int = 12,
        components: int = 80,
        seed: int = 0,
    ) -> dict[str, Any]:
        """Takes `sfreq` in Hz, and optionally `num_states`, `components` and `seed`.

        Gives the Wasserstein distances over states of `occupancy`, `lifetime`, `interval` and `switching_rate`, and
        the distance of the states' `spectra`.
        """
        tables, powers = [], []
        for side in _joined(real, generated, sfreq, 30):
            posteriors = states.StateModel.fit(side, "tde", num_states, components, seed).posteriors(side)
            tables.append(states.state_statistics(posteriors.argmax(axis=1), num_states, sfreq))
            powers.append(states.state_spectra(side, posteriors, sfreq)[1])
        distances = {name: states.statistic_distance(tables[0][name], tables[1][name]) for name in states.STATISTICS}
        return distances | {"spectra": states.state_spectra_distance(*powers)}


class EnvelopeStates(_Module):
    """Fits an amplitude-envelope HMM to the real data, and applies it to both sides."""

    def _score(
        self,
        real: Examples,
        generated: Examples,
        sfreq: float,
        num_states: int = 6,
        components: int = 80,
        seed: int = 0,
    ) -> dict[str, Any]:
        """Takes `sfreq` in Hz, and optionally `num_states`, `components` and `seed`.

        Gives the `distance` between the shares of state pairs 0.1 s apart. If the examples are several trials of one
        length, it also gives the `evoked_correlation` of the states' occupancy over time.
        """
        sides = _joined(real, generated, sfreq, 30)
        model = states.StateModel.fit(sides[0], "envelope", num_states, components, seed)
        paths = [model.posteriors(side).argmax(axis=1) for side in sides]
        pairs = (states.lagged_pairs(path, num_states, max(1, round(0.1 * sfreq))) for path in paths)
        result = {"distance": states.share_distance(*pairs)}
        if min(len(real), len(generated)) > 1 and len({x.shape for x in real + generated}) == 1:
            courses = (states.evoked_states(path.reshape(-1, real[0].shape[1]), num_states, 0) for path in paths)
            result["evoked_correlation"] = states.evoked_state_correlation(*courses)
        return result


class Evoked(_Module):
    """Correlates the mean and the variance over trials, channel by channel."""

    def _score(self, real: Examples, generated: Examples, positions: Any = None) -> dict[str, Any]:
        """Examples are trials of one length. Gives `mean_correlation` and `variance_correlation`.

        With `positions` `(channels, 3)`, sensors in one place count once.
        """
        if min(len(real), len(generated)) < 2 or len({x.shape for x in real + generated}) > 1:
            raise InputError("Each side needs at least two trials, all of one length: (trials, channels, time).")
        positions = None if positions is None else np.asarray(positions)
        return {
            f"{name}_correlation": evoked.course_correlation(summary(real, 0), summary(generated, 0), positions)
            for name, summary in (("mean", np.mean), ("variance", np.var))
        }


class Stability(_Module):
    """Whether features of sliding windows stay within the real range over a long rollout."""

    def _score(
        self, real: Examples, generated: Examples, sfreq: float, band: Band = DEFAULT_BAND, window: float = 30.0
    ) -> dict[str, Any]:
        """Takes `sfreq`, and optionally `band` in Hz and `window` in seconds (at least 4).

        Gives `out_of_envelope`, `spread_ratio` and `drift`, each by feature.
        """
        if window < 4:
            raise InputError(f"window must be at least 4 s, got {window}.")
        sides = _joined(real, generated, sfreq, 3 * window)
        (_, names, first), (_, _, second) = (stability.sliding_features(side, sfreq, band, window) for side in sides)
        return stability.by_feature(names, first, second)


class PromptSpecificity(_Module):
    """Whether each rollout is nearer to its own prompt's true continuation than swapped pairs are."""

    def _score(
        self, real: Examples, generated: Examples, sfreq: float, band: Band = DEFAULT_BAND, seed: int = 0
    ) -> dict[str, Any]:
        """Examples are paired, one for each of six or more prompts. Takes `sfreq`, and optionally `band` and `seed`.

        Gives a `median`, an `interval` and a `p` for each distance and control. Positive values speak for the prompt.
        """
        shortest = min(x.shape[1] for x in real + generated) / sfreq
        if len(real) != len(generated) or len(real) < specificity.MIN_PROMPTS or shortest < 2:
            raise InputError(
                f"Needs a rollout and a continuation of at least 2 s for each of {specificity.MIN_PROMPTS} or more "
                f"prompts; got {len(generated)} and {len(real)}, the shortest of {shortest:g} s."
            )
        return specificity.prompt_specificity(generated, real, sfreq, band, seed)


class Replay(_Module):
    """Whether generated windows resemble the training data more than held-out real windows do."""

    def _score(self, real: Examples, generated: Examples, sfreq: float, training: Examples) -> dict[str, Any]:
        """`references` are held-out real data. Takes `sfreq` in Hz, and the `training` examples.

        Gives the share of `copies`, their `threshold`, and the best correlations of `real` and `generated` windows.
        """
        if max(x.shape[1] for x in training) < sfreq:
            raise InputError("training needs an example of at least 1 s. Join shorter ones first.")
        windows = (replay.sample_windows(side, sfreq)[0] for side in _joined(real, generated, sfreq, 1))
        first, second = (replay.best_correlations(each, training) for each in windows)
        threshold = replay.replay_threshold(first)
        copies = float(np.mean(second > threshold))
        return {"copies": copies, "threshold": threshold, "real": first.tolist(), "generated": second.tolist()}


MODULES: dict[str, type[_Module]] = {
    "forecasting": Forecasting,
    "spectrum": Spectrum,
    "covariance": Covariance,
    "coherence": Coherence,
    "states": States,
    "envelope_states": EnvelopeStates,
    "evoked": Evoked,
    "stability": Stability,
    "prompt_specificity": PromptSpecificity,
    "replay": Replay,
}


def _examples(data: Any, name: str) -> Examples:
    examples = [np.asarray(example, float) for example in ([data] if getattr(data, "ndim", None) == 2 else data)]
    if not examples or any(x.ndim != 2 or not x.size for x in examples):
        shapes = sorted({x.shape for x in examples})[:3]
        raise InputError(f"{name} must be (channels, time) arrays, got shapes {shapes}.")
    if not all(np.isfinite(x).all() for x in examples):
        raise InputError(f"{name} hold NaN or infinity. Drop those channels or stretches first.")
    return examples


def _joined(
    real: Examples, generated: Examples, sfreq: float, seconds: float, channels: int = 1
) -> Sequence[np.ndarray]:
    sides = [np.concatenate(side, axis=1) for side in (real, generated)]
    needed, shortest = round(seconds * sfreq), min(side.shape[1] for side in sides)
    if shortest < needed or len(sides[0]) < channels:
        raise InputError(
            f"This metric needs at least {channels} channels and {needed} samples a side, got {len(sides[0])} and "
            f"{shortest}. Pass more data, as (channels, time)."
        )
    return sides
