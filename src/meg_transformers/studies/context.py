"""What a longer context in MEG-XL's pre-training is worth: linear probes on words, and masked-token accuracy."""

from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from meg_transformers.evaluation.evaluate import evaluate
from meg_transformers.reports.style import BASELINE, GENERATED, REAL
from meg_transformers.studies.common.frame import Outcome, Study
from meg_transformers.studies.common.megxl import Plan
from meg_transformers.training.recipe import load_recipe

CONTEXTS = {"tiny": [1.92, 3.84, 7.68], "paper": [6.0, 30.0, 99.0, 150.0]}
# A probe's step always holds this many words, since the others are a word's negatives.
_PROBE_WORDS = {"tiny": 32, "paper": 50}


def run(study: Study) -> Outcome:
    """Pre-train at each of `contexts` (seconds), and probe with the longest inputs and with matched ones."""
    study.refuse_model()
    plan = Plan(study)
    contexts = study.setting("contexts", CONTEXTS[plan.size])
    window = study.settings.get("segment_seconds") or load_recipe(plan.word_preset).extractor.segment_seconds

    def probe(seconds: float, folder: Path, input_seconds: float) -> dict[str, Any]:
        words = max(2, round(input_seconds / window))
        return plan.decode(
            f"probe-{seconds:g}-on-{words}-words",
            pretrained=str(folder),
            word_head="linear",
            words_per_input=words,
            per_device_train_batch_size=max(1, round(_PROBE_WORDS[plan.size] / words)),
            learning_rate=1e-3,
        )

    def masked(folder: Path) -> dict[str, Any]:
        return evaluate(str(folder), plan.data, seed=study.seed, **study.options)["masked_accuracy"]

    rows = []
    for seconds, folder in plan.pretrain_contexts(contexts).items():
        full, matched = probe(seconds, folder, max(contexts)), probe(seconds, folder, seconds)
        tokens = study.step(f"masked tokens at {seconds:g} s", partial(masked, folder))
        rows.append(
            {"context_seconds": seconds, "probe_full": full["accuracy"], "probe_matched": matched["accuracy"]}
            | {"linear_decoder": full["linear_decoder"], "chance": full["chance"]}
            | {"masked_accuracy": tokens["value"], "commonest_code": tokens["floor"]}
        )

    def draw(figure: Figure) -> None:
        seconds = [row["context_seconds"] for row in rows]
        panels = {
            "Probe: balanced top-10 accuracy": {
                "probe_full": GENERATED,
                "probe_matched": REAL,
                "linear_decoder": "black",
                "chance": BASELINE,
            },
            "Masked-token accuracy": {"masked_accuracy": GENERATED, "commonest_code": BASELINE},
        }
        for axis, (label, lines) in zip(figure.subplots(1, 2), panels.items(), strict=True):
            for column, colour in lines.items():
                style = ":" if colour == BASELINE else "o-"
                axis.plot(seconds, [row[column] for row in rows], style, color=colour, label=column.replace("_", " "))
            axis.set(xlabel="Context in pre-training (s)", ylabel=label, xticks=seconds)
            axis.set_ylim(0, 1.15 * axis.get_ylim()[1])
            axis.legend(frameon=False, loc="lower right")

    caption = (
        "Linear probes over the 50 most frequent words, with inputs as long as the longest context (full) or as the "
        "model's own (matched), beside a linear decoder of the signal; and accuracy on masked tokens of data that "
        "pre-training did not use."
    )
    return Outcome(rows, draw, caption + plan.caveat)
