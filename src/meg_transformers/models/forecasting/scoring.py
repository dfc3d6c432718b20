"""Teacher-forced forecasts over stretches of any length, and their scores."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from meg_transformers.errors import InputError
from meg_transformers.generation.sampling import normal_scores
from meg_transformers.models.forecasting.modeling import Forecaster
from meg_transformers.models.forecasting.mulaw import mulaw_decode

_TOKENS_AT_ONCE = 8192


@dataclass(frozen=True, eq=False)
class TokenStretch:
    """A piece of one recording, as the model takes it.

    Attributes:
        input_ids: `(channels, time)`.
        condition_ids: `(time,)`.
        subject_id: The subject.
        good: Which channels may be scored, `(channels,)`.
    """

    input_ids: np.ndarray
    condition_ids: np.ndarray
    subject_id: int
    good: np.ndarray


def forecasts(model: Forecaster, stretch: TokenStretch, first: int | None = None) -> Iterator[tuple[Tensor, Tensor]]:
    """Forecast every sample from `first` on exactly once, with the contexts that training gave.

    Yields logits `(channels, n, vocabulary)` and tokens `(channels, 1 + n)`: the one before, then their targets.
    """
    for logits, tokens in batched_forecasts(model, stretch, stretch.condition_ids[None], first):
        yield logits[0], tokens


@torch.inference_mode()
def batched_forecasts(
    model: Forecaster, stretch: TokenStretch, conditions: np.ndarray, first: int | None = None
) -> Iterator[tuple[Tensor, Tensor]]:
    """Like `forecasts`, under each of several labellings `(batch, time)`. The logits gain that batch axis."""
    config = model.config
    batch = torch.from_numpy(stretch.input_ids).expand(len(conditions), -1, -1)
    ids, labels, subjects = model.check_inputs(batch, conditions, stretch.subject_id)
    channels = torch.arange(ids.shape[1], device=ids.device)[None]
    tile = ids.shape[1] if model.mixes_channels else max(1, _TOKENS_AT_ONCE // (len(ids) * config.window_length))
    for start in range(max(first or 0, config.context_length), ids.shape[-1], config.scored_length):
        stop = min(start + config.scored_length, ids.shape[-1])
        window = slice(start - config.context_length, stop)
        parts = [
            model.forecast(some[..., window], labels[:, window], subjects, which, stop - start)
            for some, which in zip(ids.split(tile, 1), channels.split(tile, 1), strict=True)
        ]
        yield torch.cat(parts, 1).float(), model.target_tokens(ids[:1, :, start - 1 : stop], channels)[0]


def score_forecasts(
    model: Forecaster, stretches: Iterable[TokenStretch], counts: np.ndarray, first: int | None = None
) -> dict[str, dict[str, float]]:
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
    amplitudes = model.amplitude_tokens
    values = torch.from_numpy(mulaw_decode(np.arange(counts.shape[1]), counts.shape[1])).float().to(model.device)
    pooled = (counts.sum(0) + 1) / (counts.sum() + counts.shape[1])
    # The baseline is the better of two tables: all channels pooled, and each channel's own, drawn towards the pooled.
    own = (counts + counts.shape[1] * pooled) / (counts.sum(1, keepdims=True) + counts.shape[1])
    tables = {"pooled": np.broadcast_to(pooled, counts.shape), "own": own}
    log_tables = {
        name: torch.tensor(np.log(table), dtype=torch.float32, device=model.device) for name, table in tables.items()
    }
    tops = {name: table.topk(min(5, table.shape[1])).indices for name, table in log_tables.items()}
    totals: dict[str, dict[str, float]] = {}

    def add(name: str, targets: Tensor, best: Tensor, in_top5: Tensor, log_probability: Tensor | None) -> None:
        sums = {"top1": (best == targets).sum(), "top5": in_top5.sum()}
        sums |= {"mse": (values[best] - values[targets]).square().sum()} if amplitudes else {}
        sums |= {} if log_probability is None else {"loss": -log_probability.double().sum()}
        total = totals.setdefault(name, {})
        for key, value in (sums | {"tokens": torch.tensor(targets.numel())}).items():
            total[key] = total.get(key, 0.0) + value.item()

    for stretch in stretches:
        good = torch.from_numpy(stretch.good).to(model.device)
        for logits, tokens in forecasts(model, stretch, first):
            logits, previous, targets = logits if good.all() else logits[good], tokens[good, :-1], tokens[good, 1:]
            likelihood = logits.log_softmax(-1).gather(-1, targets[..., None]) if model.has_likelihood else None
            add("model", targets, *model.rank(logits, targets), likelihood)
            for name, table in log_tables.items():
                best = tops[name][good, None]
                add(name, targets, best[..., 0], (best == targets[..., None]).any(-1), table[good].gather(1, targets))
            if amplitudes:
                add("repeat", targets, previous, within_two(previous, targets, counts.shape[1]), None)
    if not totals:
        raise InputError(
            f"No held-out stretch is longer than the model's context of {model.config.context_length} samples."
        )
    totals["frequencies"] = min((totals.pop(name) for name in tables), key=lambda total: total["loss"])
    return {
        name: {key: value if key == "tokens" else value / total["tokens"] for key, value in total.items()}
        for name, total in totals.items()
    }


def within_two(predicted: Tensor, targets: Tensor, vocab_size: int) -> Tensor:
    """Say where a target is in a point forecast's top five: its bin ±2, moved inward at the vocabulary's ends."""
    return (predicted.clamp(2, vocab_size - 3) - targets).abs() <= 2


def fit_coupling(model: Forecaster, stretches: Iterable[TokenStretch], seed: int = 0, keep: float = 0) -> None:
    """Fit the Gaussian copula of coupled sampling to training data. The model's earlier one has the weight `keep`."""
    from sklearn.covariance import ledoit_wolf

    generator = torch.Generator().manual_seed(seed)
    parts = [
        np.ma.masked_array(scores, np.broadcast_to(~stretch.good[:, None], scores.shape))
        for stretch in stretches
        for logits, tokens in forecasts(model, stretch)
        for scores in [normal_scores(logits, tokens[:, 1:], generator).double().cpu().numpy()]
    ]
    scores = np.ma.concatenate(parts, axis=1).T
    # A channel that is bad in some recordings adds nothing there, which keeps the matrix positive definite.
    standard = ((scores - scores.mean(0)) / scores.std(0)).filled(0)
    covariance = ledoit_wolf(standard, assume_centered=True)[0] + 1e-6 * np.eye(standard.shape[1])
    spread = np.sqrt(np.diag(covariance))
    assert model.coupling is not None
    earlier = model.coupling.double().cpu().numpy()
    correlation = (1 - keep) * covariance / np.outer(spread, spread) + keep * earlier @ earlier.T
    model.coupling.copy_(torch.from_numpy(np.linalg.cholesky(correlation)))
