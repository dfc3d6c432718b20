"""Keep a condition with few trials from having embeddings of its own, which could give those trials back."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from meg_transformers.data.store import PreparedData
from meg_transformers.models.forecasting.averages import FEWEST_TRIALS
from meg_transformers.models.forecasting.conditioning import ConditionEmbedding
from meg_transformers.models.forecasting.modeling import Forecaster

_LASTING_SECONDS = 20  # of a state such as closed eyes, which one vector describes however seldom it begins


def condition_tables(model: Forecaster) -> dict[str, ConditionEmbedding]:
    """Return the model's embeddings of conditions, by name."""
    return {name: part for name, part in model.named_modules() if isinstance(part, ConditionEmbedding)}


@torch.no_grad()
def forget_rare_conditions(model: Forecaster, data: PreparedData, earlier: Mapping[str, Tensor]) -> None:
    """Give each rare condition the rows that it had `earlier`, or else the mean of the other conditions'."""
    count = model.config.num_conditions
    if count < 3 or not (tables := condition_tables(model)):
        return
    trials, samples, last = np.zeros(count), np.zeros(count), (0, 0, 0)
    for (recording, start, stop), (_, arrays) in zip(data.rows("train").tolist(), data.pieces("train"), strict=True):
        ids = arrays["condition_ids"].astype(np.int64)
        before = last[2] if last[:2] == (recording, start) and data.summary.shortest_epoch is None else 0
        trials += np.bincount(ids[np.diff(ids, prepend=before) != 0], minlength=count)
        samples += np.bincount(ids, minlength=count)
        last = recording, stop, ids[-1]
    for name, table in tables.items():
        lasting = (samples >= _LASTING_SECONDS * data.extractor.sampling_rate) & (not table.time_locked)
        rare = torch.from_numpy((trials < FEWEST_TRIALS) & ~lasting)[1:]
        rows, known = table.weight[1:count], earlier.get(name, table.weight[:0])[1:]
        rows[rare] = (rows if rare.all() else rows[~rare]).mean(0)
        rows[: len(known)][rare[: len(known)]] = known[rare[: len(known)]].to(rows)
