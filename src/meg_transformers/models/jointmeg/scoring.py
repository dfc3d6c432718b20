"""Score JointMEG beside its core, and beside AR with correlated noise."""

from typing import TYPE_CHECKING

import torch

from meg_transformers.models.forecasting.scoring import Scores, TokenStretch, forecasts

if TYPE_CHECKING:
    from meg_transformers.models.jointmeg.modeling_jointmeg import JointMEGModel


@torch.inference_mode()
def score_stretch(model: "JointMEGModel", stretch: TokenStretch) -> Scores:
    """Give the `loss` of the `model`, of its `core` and of `ar`, and how many values they scored, as `tokens`."""
    good = torch.from_numpy(stretch.good).to(model.device)[None]
    found = [model.distribution.losses(each, samples[:, 1:], good) for each, samples in forecasts(model, stretch)]
    ours, core = (torch.cat([each[index] for each in found], 1) for index in (0, 1))
    z, subjects = (
        torch.from_numpy(stretch.input_ids).to(model.device)[None],
        torch.tensor([stretch.subject_id]).to(good.device),
    )
    channels, baseline = model.space.weighted(z, subjects), model.baseline
    errors = (channels - baseline(model.history(channels), subjects))[:, -ours.shape[1] :] @ model.space.basis
    white, _, least = baseline.marginalise(baseline.whiten(errors, subjects), subjects, model.space, good)
    count = float(found[0][2]) * ours.shape[1]
    nats = {"model": ours, "core": core, "ar": white.square().sum(-1) / 2 + least}
    return {name: {"loss": float(each.sum()) / count, "tokens": count} for name, each in nats.items()}
