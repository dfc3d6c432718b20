"""The sentences that open a report: what the generated data can be used for, and what not."""

from collections.abc import Sequence

from meg_transformers.metrics.pair import Pair
from meg_transformers.metrics.scores import Score
from meg_transformers.metrics.verdicts import FAILED

# For each use: the checks that must match, then others that must not fail.
_USES = {
    "spectra and band power": (("amplitude", "spectrum", "band_power"), ("spectral_shape",)),
    "covariance and coherence": (("covariance", "coherence"), ("covariance_pattern", "covariance_strength")),
    "lagged connectivity": (("lagged_connectivity",), ()),
    "bursts and brain states": (
        ("bursts", "matched_states"),
        ("envelope_states", "state_occupancy", "state_lifetime", "state_interval", "state_switching", "state_spectra"),
    ),
    "evoked responses": (
        ("evoked_size", "evoked_latency"),
        ("evoked_mean", "evoked_conditions", "evoked_specificity"),
    ),
    "induced responses": (("induced_power",), ("evoked_variance", "evoked_states", "evoked_envelope_states")),
    "training a decoder": (("usefulness",), ()),
    "changes over time": (("drift",), ("out_of_envelope", "spread_ratio")),
}


def opening(scores: Sequence[Score], pair: Pair) -> list[str]:
    """Sum up a comparison's verdicts in a few sentences."""
    rows = {score.name: score for score in scores}
    sentences, reference = [], pair.reference
    if pair.dead:
        sentences.append(
            f"The generated data is flat or not finite on {len(pair.dead)} of its channels. All that follows holds "
            "for the others alone."
        )
    # Size and latency would pass responses that belong to other conditions.
    shape = "evoked_conditions" if len(pair.shared_conditions(1)) > 1 else "evoked_mean"
    if (test := rows["two_sample"]).value is not None and test.ceiling is not None:
        sentences.append(
            f"A classifier tells this data from the {reference} data in {test.value:.0%} of windows. Guessing gets "
            f"50%, and one {reference} stretch against another {test.ceiling:.0%}."
        )
    by_verdict: dict[str, list[str]] = {"differs": [], "partly matches": [], "matches": [], "unknown": []}
    for use, (needed, others) in _USES.items():
        verdicts = {rows[name].verdict for name in (*needed, *others)}
        passes = all(rows[name].verdict == "matches" for name in (*needed, *{shape} & set(others)))
        by_verdict[
            next((each for each in FAILED[::-1] if each in verdicts), "matches" if passes else "unknown")
        ].append(use)
    for key, words in (
        ("matches", "As far as these checks see, you can use it for"),
        ("partly matches", "It is measurably off, so take care with"),
        ("differs", "Do not use it for"),
        ("unknown", "There is too little data, or too weak an effect, to judge"),
    ):
        if by_verdict[key]:
            sentences.append(f"{words}: {'; '.join(by_verdict[key])}.")
    if "stimulus_use" in rows and rows["stimulus_use"].verdict == "no better":
        sentences.append("The model shows no use of its stimuli.")
    if rows["replay"].verdict == "differs":
        sentences.append("It holds copies of the recording, so share it only as you would share the recording.")
    return sentences
