"""How far MEG-XL's temporal attention reaches, and how diffuse it is, by layer and head."""

import math
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from meg_transformers.data.evaluation_data import EvaluationData
from meg_transformers.errors import InputError
from meg_transformers.hub.resources import resolve_model
from meg_transformers.models.batches import as_batch
from meg_transformers.models.loading import load_for_use
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig
from meg_transformers.storage.model_folder import read_record
from meg_transformers.studies.common.frame import Outcome, Study
from meg_transformers.studies.common.megxl import Plan
from meg_transformers.studies.context import CONTEXTS

_MEASURES = {"distance_seconds": "Mean distance (s)", "entropy_nats": "Entropy (nats)"}
_CHANNELS_AT_ONCE = 4


def run(study: Study) -> Outcome:
    """Measure `--model` on `examples` held-out contexts; without one, models pre-trained at each of `contexts`."""
    plan, examples = Plan(study), study.setting("examples", 4)
    if study.model is None:
        usual = CONTEXTS[plan.size]
        folders = list(plan.pretrain_contexts(study.setting("contexts", [min(usual), max(usual)])).values())
    else:
        folders = [resolve_model(study.model)]
    rows = [
        row
        for folder in folders
        for row in study.step(f"attention of {folder.name}", partial(_rows, plan, folder, examples))
    ]

    def draw(figure: Figure) -> None:
        layers = sorted({row["layer"] for row in rows})
        for axis, (measure, label) in zip(figure.subplots(1, 2), _MEASURES.items(), strict=True):
            for seconds in dict.fromkeys(row["context_seconds"] for row in rows):
                context_rows = [row for row in rows if row["context_seconds"] == seconds]
                heads = np.array([row[measure] for row in context_rows]).reshape(len(layers), -1)
                (line,) = axis.plot(layers, heads.mean(axis=1), "o-", label=f"{seconds:g} s context")
                axis.plot(layers, heads, ".", color=line.get_color(), alpha=0.4)
                axis.axhline(
                    context_rows[0][f"uniform_{measure}"], color=line.get_color(), linestyle=":", label="if uniform"
                )
            axis.set(xlabel="Layer", ylabel=label, xticks=layers, ylim=(0, 1.1 * axis.get_ylim()[1]))
        figure.legend(*axis.get_legend_handles_labels(), loc="outside right center", frameon=False)

    caption = "Temporal attention of each head on unmasked held-out data, beside uniform attention."
    return Outcome(rows, draw, f"{caption} The tiny presets start out attending to neighbours (local_attention_init).")


def _rows(plan: Plan, folder: Path, examples: int) -> list[dict[str, Any]]:
    model, extractor = load_for_use(folder)
    if not isinstance(model.config, MEGXLConfig):
        raise InputError(f"The attention study needs a MEG-XL, got a {type(model).__name__}.")
    unseen = EvaluationData.find(read_record(folder), extractor, plan.data, plan.study.options)
    inputs = unseen.stretches(extractor.context_samples, examples)
    statistics = attention_statistics(model.base_model, inputs)
    tokens = math.ceil(extractor.context_samples / model.config.hop_length)
    step = model.config.hop_length / extractor.sampling_rate
    uniform = {
        "uniform_distance_seconds": step * (tokens**2 - 1) / (3 * tokens),
        "uniform_entropy_nats": math.log(tokens),
    }
    return [
        {"context_seconds": extractor.context_seconds, "layer": layer + 1, "head": head + 1}
        | {"distance_seconds": step * statistics[layer, head, 0], "entropy_nats": statistics[layer, head, 1]}
        | uniform
        for layer, head in np.ndindex(statistics.shape[:2])
    ]


@torch.no_grad()
def attention_statistics(model: Any, examples: Iterable[dict[str, Any]]) -> np.ndarray:
    """Return `(layers, temporal heads, 2)`: the mean distance in tokens and entropy in nats, over good channels."""
    by_layer: list[list[Tensor]] = [[] for _ in model.layers]

    def measure(layer: int, attention: Any, arguments: tuple[Tensor]) -> None:
        # A few channels at a time: one layer's weights take 1.9 GB at the paper's size.
        for states in arguments[0].split(_CHANNELS_AT_ONCE):
            weights, token = attention.weights(states), torch.arange(states.shape[1], device=states.device)
            terms = (weights * (token[:, None] - token).abs(), torch.special.entr(weights))
            by_layer[layer].append(torch.stack([term.sum(-1).mean(-1) for term in terms], dim=-1).cpu())

    hooks = [layer.time_attn.register_forward_pre_hook(partial(measure, i)) for i, layer in enumerate(model.layers)]
    good = []
    try:
        for inputs in examples:
            model(**as_batch(inputs, model))
            good.append(np.asarray(inputs["channel_mask"]))
    finally:
        for hook in hooks:
            hook.remove()
    return np.stack([torch.cat(layer).numpy()[np.concatenate(good)].mean(axis=0) for layer in by_layer])
