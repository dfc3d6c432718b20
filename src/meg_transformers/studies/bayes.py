"""Decode held-out trials by Bayes' rule, beside a model trained on shuffled labels."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binomtest

from meg_transformers.errors import InputError
from meg_transformers.models.forecasting.bayes import decodable_trials, decode_signal
from meg_transformers.recordings.spans import subtract
from meg_transformers.reports.style import BASELINE, GENERATED
from meg_transformers.storage.records import TrainingRecord
from meg_transformers.studies.common.forecasting import Candidate, relabelled, study_model
from meg_transformers.studies.common.frame import Outcome, Study


def run(study: Study) -> Outcome:
    """Decode up to `trials` trials that neither model was trained on."""
    limit = study.setting("trials", 60)
    sources = study.sources()
    true = study_model(study, sources)
    random = np.random.default_rng(study.seed)
    shuffled = relabelled(sources, lambda labels: random.permutation(labels).tolist())
    preset = TrainingRecord.read(true.folder).preset or "gpt2meg-tiny"
    control = Candidate(study, study.train("shuffled", preset, shuffled), sources)

    def decode(candidate: Candidate) -> dict[str, Any]:
        hits: list[np.ndarray] = []
        for part, other in zip(true.parts, control.parts, strict=True):
            signal = replace(part.signal, spans=subtract(part.unseen, other.trained))
            trials = np.flatnonzero(decodable_trials(candidate.model, candidate.extractor, signal))[: limit - len(hits)]
            if len(trials):
                decoding = decode_signal(candidate.model, candidate.extractor, signal, trials)
                hits += list(
                    np.array(decoding.conditions)[decoding.cumulative.argmax(-1)] == np.array(decoding.labels)[:, None]
                )
        if not hits:
            raise InputError("No whole trial lies in the held-out data. Use longer recordings, or --set held_out=0.4.")
        return {"hits": hits, "times": decoding.times, "chance": 1 / len(decoding.conditions)}

    candidates = {"true labels": true, "shuffled labels": control}
    results = {
        name: study.step(f"the decoding with {name}", partial(decode, each)) for name, each in candidates.items()
    }
    rows = []
    for name, result in results.items():
        correct, count = sum(trial[-1] for trial in result["hits"]), len(result["hits"])
        p = binomtest(correct, count, result["chance"], alternative="greater").pvalue
        rows.append(
            {"trained_on": name, "trials": count, "accuracy": correct / count, "chance": result["chance"], "p": p}
        )

    def draw(figure: Figure) -> None:
        axis = figure.subplots()
        for (name, result), colour in zip(results.items(), (GENERATED, BASELINE), strict=True):
            axis.plot(result["times"], 100 * np.mean(result["hits"], axis=0), color=colour, label=f"trained on {name}")
        axis.axhline(100 * rows[0]["chance"], color="black", linestyle=":", label="chance")
        axis.set(xlabel="Evidence up to this time from onset (s)", ylabel="Accuracy (%)", ylim=(0, 102))
        axis.legend(frameon=False)

    return Outcome(rows, draw, "Accuracy on held-out trials, with a one-sided binomial test against chance.")
