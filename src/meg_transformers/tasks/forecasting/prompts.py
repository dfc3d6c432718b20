"""Whether a rollout continues its own prompt."""

from functools import partial

import numpy as np

from meg_transformers.evaluation.checks.scoring import Check, leave_out
from meg_transformers.metrics.pair import Pair
from meg_transformers.metrics.scores import Score, Verdict
from meg_transformers.metrics.specificity import CONTROLS, MIN_PROMPTS, prompt_specificity
from meg_transformers.recordings.spans import spread_evenly
from meg_transformers.reports.report import Panel, Report
from meg_transformers.reports.rollout_figures import specificity_figure
from meg_transformers.tasks.forecasting.rollouts import Rollouts

_HORIZONS = (2, 4, 8)  # seconds
CHECKS = {
    name: Check(
        f"prompt_{name}",
        f"Continues its own prompt's {name}",
        f"Distance to other prompts' continuations minus that to its own, over {_HORIZONS[0]} s",
        "higher",
    )
    for name in ("spectrum", "covariance", "coherence")
}


def add_prompt_specificity(report: Report, pair: Pair, rollouts: Rollouts, count: int) -> None:
    """Continue up to `count` separate prompts, and compare with what really followed each."""
    real, context = rollouts.real, rollouts.model.config.context_length

    def cuts(seconds: int) -> list[int]:
        length = round(seconds * pair.sfreq)
        lead = max(length, context)
        return [cut for start, stop in real.spans for cut in range(start + lead, stop - length + 1, lead + length)]

    horizons = [seconds for seconds in _HORIZONS if min(count, len(cuts(seconds))) >= MIN_PROMPTS]
    if not horizons:
        seconds = max(_HORIZONS[0], context / pair.sfreq) + _HORIZONS[0]
        shortfall = f"{len(cuts(_HORIZONS[0]))} fit, and {count} were asked for"
        leave_out(
            report,
            CHECKS.values(),
            f"Needs {MIN_PROMPTS} prompts with {seconds:g} s of held-out data each; {shortfall}.",
        )
        return
    starts = np.array(cuts(horizons[-1]))
    starts, longest = starts[spread_evenly(len(starts), count)], round(horizons[-1] * pair.sfreq)
    # No stimulus follows the prompts: the true schedule would tie a rollout to its continuation, whatever the prompt.
    made = rollouts.follow([(start - context, start) for start in starts], np.zeros(longest, np.int64))
    true = np.stack([real.read(start - longest, start + longest) for start in starts])
    made, true = (values[:, real.good] / pair.scale[:, None] for values in (made, true))

    def test(candidates: np.ndarray) -> dict:
        continuations = true[..., longest : longest + candidates.shape[2]]
        return prompt_specificity(list(candidates), list(continuations), pair.sfreq, pair.band, pair.seed)

    lengths = [round(seconds * pair.sfreq) for seconds in horizons]
    results = {
        "real": [test(true[..., longest - length : longest]) for length in lengths],
        "generated": [test(made[..., :length]) for length in lengths],
    }
    swapped = test(np.roll(made, len(made) // 2, axis=0)[..., : lengths[0]])
    for name, check in CHECKS.items():
        if name not in swapped:
            leave_out(report, [check], "Needs two channels.")
            continue
        value, ceiling, floor = (
            each[name][CONTROLS[0]] for each in (results["generated"][0], results["real"][0], swapped)
        )
        tied, tellable = (each["p"] < 0.05 and each["median"] > 0 for each in (value, ceiling))
        verdict: Verdict = "beats baseline" if tied else "no better" if tellable else "inconclusive"
        report.scores.append(
            Score(
                check.name, check.title, check.measure, value["median"], "higher", verdict, value["interval"],
                ceiling["median"], floor["median"], "swapped rollouts",
            )
        )  # fmt: skip
    report.details["prompt_specificity"] = {"prompts": len(starts), "horizons": horizons, **results}
    caption = (
        f"Medians over {len(starts)} prompts, with 95 % intervals. Above zero, a stretch is tied to its own prompt."
    )
    report.panels.append(
        Panel(
            "Prompts", caption, partial(specificity_figure, list(map(float, horizons)), pair.named(*results.values()))
        )
    )
