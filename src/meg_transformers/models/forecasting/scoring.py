"""Teacher-forced forecasts over stretches of any length, and their scores."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from meg_transformers.errors import InputError, check_count
from meg_transformers.generation.sampling import normal_scores
from meg_transformers.models.batches import Example
from meg_transformers.models.forecasting.distributions import IGNORED_LABEL
from meg_transformers.recordings.spans import spread_evenly, total_length

if TYPE_CHECKING:
    from meg_transformers.models.forecasting.modeling import Forecaster

Scores = dict[str, dict[str, float]]  # for the model and each baseline, by the scores' names
_TOKENS_AT_ONCE = 8192


@dataclass(frozen=True, eq=False)
class TokenStretch:
    """A piece of one recording, as the model takes it.

    Attributes:
        input_ids: `(channels, time)`.
        condition_ids: `(time,)`, or several labellings `(labellings, time)`.
        subject_id: The subject.
        good: Which channels may be scored, `(channels,)`.
        covariates: `(covariates, time)`, for a model that takes them.
        context: How many samples precede the first scored one. By default the model's `context_length`.
    """

    input_ids: np.ndarray
    condition_ids: np.ndarray
    subject_id: int
    good: np.ndarray
    covariates: np.ndarray | None = None
    context: int | None = None


@dataclass(frozen=True, eq=False)
class Stretches:
    """Stretches that are read when they are wanted, as often as they are.

    Attributes:
        pieces: Rows of `(recording, start, first scored sample, stop)`.
        subjects: Each recording's subject id.
        read: Makes a stretch of a row.
    """

    pieces: np.ndarray
    subjects: np.ndarray
    read: Callable[[int, int, int, int], TokenStretch]

    def __len__(self) -> int:
        return len(self.pieces)

    def __iter__(self) -> Iterator[TokenStretch]:
        return starmap(self.read, self.pieces.tolist())

    def by_subject(self) -> dict[int, "Stretches"]:
        """Divide them among their subjects."""
        owners = self.subjects[self.pieces[:, 0]]
        return {subject: replace(self, pieces=self.pieces[owners == subject]) for subject in np.unique(owners).tolist()}

    def spread(self, samples: int) -> "Stretches":
        """Keep evenly spread stretches that score about so many samples."""
        share = samples / max(1, total_length(self.pieces[:, 2:]))
        return replace(self, pieces=self.pieces[spread_evenly(len(self), math.ceil(len(self) * share))])


def spread_stretches(dataset: Sequence[Example], context: int, max_samples: int) -> Iterator[TokenStretch]:
    """Yield examples from all over a data set, with about `max_samples` after their contexts."""
    check_count("max_samples", max_samples)
    if isinstance(dataset, Mapping) or not len(dataset) or "input_ids" not in dataset[0]:
        raise InputError("The data set needs examples with input_ids. Make it with extractor.as_dataset(recording).")
    each = max(1, _as_stretch(dataset[0]).input_ids.shape[-1] - context)
    for index in np.linspace(0, len(dataset) - 1, min(len(dataset), -(-max_samples // each))).round():
        yield _as_stretch(dataset[int(index)])


def _as_stretch(example: Example) -> TokenStretch:
    """Leave out the channels, and the padding at the end, that the labels ignore."""
    names = ("input_ids", "condition_ids", "subject_ids", "channel_mask", "labels")
    given = {name: torch.as_tensor(example[name]).numpy(force=True) for name in names if example.get(name) is not None}
    ids = given["input_ids"]
    if ids.ndim != 2 or given.get("labels", ids).shape != ids.shape:
        raise InputError(f"An example's input_ids and labels need one shape (channels, time), got {ids.shape}.")
    scored = given.get("labels", ids) != IGNORED_LABEL
    stop = np.flatnonzero(scored.any(0)).max(initial=0) + 1
    conditions = given.get("condition_ids", np.zeros(stop, int))
    good = scored.any(1) & given.get("channel_mask", np.True_).astype(bool)
    return TokenStretch(ids[:, :stop], conditions[:stop], given.get("subject_ids", np.zeros((), int)).item(), good)


@torch.inference_mode()
def forecasts(model: "Forecaster", stretch: TokenStretch, first: int | None = None) -> Iterator[tuple[Tensor, Tensor]]:
    """Forecast every sample from `first` on exactly once, with the contexts that training gave.

    Yields predictions `(labellings, channels, time, n)` and samples `(channels, 1 + time)`: the one before, then
    their targets.
    """
    config, labellings = model.config, np.atleast_2d(stretch.condition_ids)
    batch = torch.from_numpy(stretch.input_ids).expand(len(labellings), -1, -1)
    ids, conditions, subjects, channels = model.check_inputs(
        batch, labellings, stretch.subject_id, covariates=stretch.covariates
    )
    tile = model.channels_per_pass(max(1, _TOKENS_AT_ONCE // (len(ids) * config.window_length))) or ids.shape[1]
    for start in range(max(first or 0, stretch.context or config.context_length), ids.shape[-1], config.scored_length):
        stop = min(start + config.scored_length, ids.shape[-1])
        window = slice(max(0, start - config.context_length), stop)
        parts = [
            model.forecast(some[..., window], conditions[:, window], subjects, which, stop - start)
            for some, which in zip(ids.split(tile, 1), channels.split(tile, 1), strict=True)
        ]
        yield torch.cat(parts, 1).float(), ids[0, :, start - 1 : stop]


def score_forecasts(
    model: "Forecaster", stretches: Iterable[TokenStretch], counts: np.ndarray, first: int | None = None
) -> Scores:
    """Score a model and two baselines on the same samples.

    Args:
        model: The forecaster.
        stretches: Held-out data.
        counts: Token counts `(channels, vocabulary)` of training data.
        first: The first sample to score in each stretch, so that models of different contexts can be compared.

    Returns:
        For `model`, `frequencies` and `repeat`: `loss` in nats a token, `top1` and `top5` as shares, `mse` of the
        decoded best token in units of the channel's peak, and the number of `tokens`. A forecast without a
        distribution has no loss, and tokens that are no amplitudes have no `mse` and no `repeat`.
    """
    pooled = (counts.sum(0) + 1) / (counts.sum() + counts.shape[1])
    # The baseline is the better of two tables: all channels pooled, and each channel's own, drawn towards the pooled.
    frequencies = (counts + counts.shape[1] * pooled) / (counts.sum(1, keepdims=True) + counts.shape[1])
    tables = {"pooled": np.broadcast_to(pooled, counts.shape), "own": frequencies}
    log_tables = {name: torch.from_numpy(np.log(table)).float().to(model.device) for name, table in tables.items()}
    tops = {name: table.topk(min(5, table.shape[1])).indices[:, None] for name, table in log_tables.items()}
    totals: dict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
    for stretch in stretches:
        good = torch.from_numpy(stretch.good).to(model.device)
        for (predictions,), samples in forecasts(model, stretch, first):
            tokens = model.distribution.tokens(predictions, samples)
            guess_scores, targets = model.distribution.guess_scores, tokens[:, 1:]
            scores = {"model": model.distribution.scores(predictions, samples[:, 1:])}
            for name, table in log_tables.items():
                scores[name] = guess_scores(tops[name][..., 0], targets, (tops[name] == targets[..., None]).any(-1))
                scores[name]["loss"] = -table.gather(1, targets)
            for name, guess in model.distribution.baselines(tokens[:, :-1]).items():
                scores[name] = guess_scores(guess, targets)
            for name, each in scores.items():
                for key, values in (each | {"tokens": torch.ones_like(targets)}).items():
                    totals[name][key] += values[good].cpu().sum(dtype=torch.float64).item()
    if not totals:
        context = model.config.context_length
        raise InputError(f"No held-out stretch is longer than the model's context of {context} samples.")
    totals["frequencies"] = min((totals.pop(name) for name in tables), key=lambda total: total["loss"])
    return {
        name: {key: value if key == "tokens" else value / total["tokens"] for key, value in total.items()}
        for name, total in totals.items()
    }


def fit_coupling(model: "Forecaster", stretches: Iterable[TokenStretch], seed: int = 0, keep: float = 0) -> None:
    """Fit the Gaussian copula of coupled sampling to training data. The model's earlier one has the weight `keep`.

    References:
        Ledoit and Wolf (2004). A well-conditioned estimator for large-dimensional covariance matrices.
    """
    from sklearn.covariance import ledoit_wolf

    generator, distribution, parts = torch.Generator().manual_seed(seed), model.distribution, []
    for stretch in stretches:
        for (predictions,), samples in forecasts(model, stretch):
            tokens = distribution.tokens(predictions, samples[:, 1:])
            normals = normal_scores(distribution.logits(predictions), tokens, generator).double().numpy()
            parts.append(np.ma.masked_array(normals, np.broadcast_to(~stretch.good[:, None], normals.shape)))
    if not parts:
        raise InputError(f"Fitting the coupling needs examples of more than {model.config.context_length} samples.")
    scores = np.ma.concatenate(parts, axis=1).T
    # A channel that is bad in some recordings adds nothing there, which keeps the matrix positive definite.
    standard = ((scores - scores.mean(0)) / scores.std(0)).filled(0)
    # A trace of the plain estimate survives even full shrinkage, since a diagonal matrix means "never fitted".
    trace = 1e-6 * (np.eye(standard.shape[1]) + standard.T @ standard / len(standard))
    covariance = ledoit_wolf(standard, assume_centered=True)[0] + trace
    spread = np.sqrt(np.diag(covariance))
    assert model.coupling is not None
    earlier = model.coupling.cpu().double().numpy()
    correlation = (1 - keep) * covariance / np.outer(spread, spread) + keep * earlier @ earlier.T
    vars(model.generation_config).pop("untrained", None)
    model.coupling.copy_(torch.from_numpy(np.linalg.cholesky(correlation)).float())
