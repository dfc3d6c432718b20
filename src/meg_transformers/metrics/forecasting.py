"""Scores of next-token predictions."""

import numpy as np
from scipy import special


def token_scores(logits: np.ndarray, targets: np.ndarray, values: np.ndarray | None = None) -> dict[str, float]:
    """Score predictions of tokens.

    Args:
        logits: `(..., tokens)`. A prediction that holds NaN is a miss.
        targets: `(...)` the true tokens. Negative ones are ignored.
        values: `(tokens,)` what each token decodes to.

    Returns:
        `loss` (cross-entropy in nats), `top1` and `top5`; with `values`, the `mse` of the likeliest token's value.
    """
    logits, targets = logits[targets >= 0], targets[targets >= 0]
    target_logits = np.take_along_axis(logits, targets[:, None], axis=1)
    # Ties go to the lower token, as with argmax, so that equal logits never count as right for every token.
    ranks = (
        (logits > target_logits) | ((logits == target_logits) & (np.arange(logits.shape[1]) < targets[:, None]))
    ).sum(axis=1)
    ranks = np.where(np.isnan(logits).any(axis=1), np.inf, ranks)  # nothing compares as greater than NaN
    scores = {"loss": (special.logsumexp(logits, axis=1) - target_logits[:, 0]), "top1": ranks < 1, "top5": ranks < 5}
    if values is not None:
        scores["mse"] = np.square(values[logits.argmax(axis=1)] - values[targets])
    return {name: float(score.mean()) for name, score in scores.items()}
