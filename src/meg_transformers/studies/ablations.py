"""Retrain GPT2MEG without its labels or its embeddings."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from meg_transformers.studies.common.drawing import draw_bars, draw_spectra
from meg_transformers.studies.common.forecasting import Candidate, reference_rows, relabelled
from meg_transformers.studies.common.frame import Outcome, Study

_ONE_LABEL = "stimulus"


def run(study: Study) -> Outcome:
    """Train the `preset` five ways, and score `duration` seconds of each rollout under the true stimuli."""
    study.refuse_model()
    preset, seconds = study.setting("preset", "gpt2meg-tiny"), study.setting("duration", 60.0)
    sources = study.sources()
    random = np.random.default_rng(study.seed)
    variants = {
        "full": (sources, {}),
        # A permutation, so that every label still occurs.
        "random labels": (relabelled(sources, lambda labels: random.permutation(labels).tolist()), {}),
        "one label": (relabelled(sources, lambda labels: [_ONE_LABEL] * len(labels)), {}),
        "no channel embedding": (sources, {"use_channel_embedding": False}),
        "no condition embedding": (sources, {"use_condition_embedding": False}),
    }
    results = {}
    for name, (data, settings) in variants.items():
        candidate = Candidate(study, study.train(name.replace(" ", "-"), preset, data, **settings), sources)
        label = _ONE_LABEL if name == "one label" else None
        results[name] = study.step(f"the rollout of {name}", partial(candidate.judge_rollout, seconds, label))
    rows = [{"variant": name, **result["scores"]} for name, result in results.items()]

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        draw_spectra(left, results)
        draw_bars(right, {row["variant"]: row["evoked_conditions"] for row in rows}, "Response to each condition (r)")

    caption = "Rollouts against the real data: the spectrum's mean |log10 ratio|, and correlations for the rest."
    return Outcome(rows + reference_rows("variant", results["full"]), draw, caption)
