"""Write down what a study did, as a paragraph for a paper."""

from collections import Counter
from collections.abc import Collection, Sequence

from meg_transformers import __version__
from meg_transformers.decoding.folds import CUT_BLOCKS, Scope
from meg_transformers.decoding.permuting import time_bins
from meg_transformers.decoding.scoring import CLASSIFIER, EYES, Scoreboard
from meg_transformers.tasks.classification.baselines import BASELINES

_DECODERS = {
    "waveform": "the whitened waveform below 20 Hz",
    "whiter_waveform": "the more strongly whitened waveform below 20 Hz",
    "slow_waveform": "the waveform below 5 Hz",
    "sliding_waveform": "the lagged waveform below 12 Hz",
    "spatial_patterns": "the log power of spatial patterns at 8 to 30 Hz (Ramoser et al., 2000)",
    "tangent_space": "the tangent space of covariances in broad bands (Barachant et al., 2012)",
    "narrow_bands": "the tangent space of covariances in narrow bands (Barachant et al., 2012)",
    "spectral_peaks": "the log spectrum of each whitened trial",
    "spectrum": "the amplitude spectrum",
}
_FOLDS = {
    "time": "consecutive folds",
    "block": "consecutive folds of whole blocks of one label",
    CUT_BLOCKS: "consecutive folds of each class, which cut its blocks",
    "recording": "folds of whole recordings",
    "subject": "folds of whole subjects",
}
_REFERENCES = {
    "Barachant et al., 2012": "Barachant, A., Bonnet, S., Congedo, M., & Jutten, C. (2012). Multiclass brain-computer "
    "interface classification by Riemannian geometry. IEEE Transactions on Biomedical Engineering, 59(4), 920-928.",
    "Breiman, 1996": "Breiman, L. (1996). Stacked regressions. Machine Learning, 24, 49-64.",
    "Gramfort et al., 2013": "Gramfort, A., et al. (2013). MEG and EEG data analysis with MNE-Python. Frontiers in "
    "Neuroscience, 7, 267.",
    "Haufe et al., 2014": "Haufe, S., et al. (2014). On the interpretation of weight vectors of linear models in "
    "multivariate neuroimaging. NeuroImage, 87, 96-110.",
    "He and Wu, 2020": "He, H., & Wu, D. (2020). Transfer learning for brain-computer interfaces: A Euclidean space "
    "data alignment approach. IEEE Transactions on Biomedical Engineering, 67(2), 399-410.",
    "King and Dehaene, 2014": "King, J.-R., & Dehaene, S. (2014). Characterizing the dynamics of mental "
    "representations: The temporal generalization method. Trends in Cognitive Sciences, 18(4), 203-210.",
    "Nichols and Holmes, 2002": "Nichols, T. E., & Holmes, A. P. (2002). Nonparametric permutation tests for "
    "functional neuroimaging: A primer with examples. Human Brain Mapping, 15(1), 1-25.",
    "Ramoser et al., 2000": "Ramoser, H., Müller-Gerking, J., & Pfurtscheller, G. (2000). Optimal spatial filtering of "
    "single trial EEG during imagined hand movement. IEEE Transactions on Rehabilitation Engineering, 8(4), 441-446.",
}


def describe_data(board: Scoreboard) -> str:
    """Say what was decoded, and how it was preprocessed."""
    extractor, examples = board.study.extractor, board.study.examples
    count, (low, high) = len(set(examples.subjects.tolist())), extractor.fitted_band or extractor.band
    names = f"the {len(extractor.label_names)} classes " * (not board.numbers) + _joined(extractor.label_names, 8)
    if extractor.level == "trial":
        what = f"{len(examples):,} trials ({extractor.tmin:.3g} to {extractor.tmax:.3g} s)"
    else:
        whole = f"{len(set(examples.recordings.tolist())):,} recordings" if extractor.level == "recording" else "frames"
        what = f"{whole} (read in {len(examples):,} windows of {extractor.window_seconds:g} s)"
    simulated = "simulated " * all(signal.synthetic for signal in board.study.pool.pool.signals)
    cleaning = [
        f"limited to {low:g} to {high:.3g} Hz" if low else f"limited to below {high:.3g} Hz",
        *["cleaned by ICA"] * bool(extractor.ica),
        *["referenced to their average"] * extractor.average_reference,
        f"resampled to {extractor.sampling_rate:g} Hz",
    ]
    return (
        f"We decoded {names} from {what} of {count} {simulated}subject{'s' * (count > 1)}, with meg-transformers "
        f"{__version__} and MNE-Python (Gramfort et al., 2013). The {len(extractor.channel_names)} channels were "
        f"{_joined(cleaning)}. Each was divided by its spread in all of the data, without use of the labels."
    )


def describe_folds(scopes: Sequence[Scope], splitter: object) -> str:
    """Say what was held out."""
    kinds = Counter((len(scope.folds), _FOLDS.get(scope.unit, f"folds of {splitter}")) for scope in scopes)
    folds = _joined([f"{n} {kind}" + f" for {count} subjects" * (len(kinds) > 1) for (n, kind), count in kinds.items()])
    dropped = sum(fold.dropped for scope in scopes for fold in scope.folds)
    purge = f" Training examples that could share samples with a test were dropped, {dropped:,} over all folds."
    return f"Cross-validation{' within each subject' * (len(scopes) > 1)} had {folds}.{purge * bool(dropped)}"


def describe_decoders(board: Scoreboard, tried: Sequence[str], network: str) -> str:
    """Say which decoders were fitted. `network` describes the one that was added, if any."""
    kept, count = Counter(name for fold in board.folds for name in fold.decoders), len(board.folds)
    sentences = [
        f"In each fold, ridge regressions were fitted to {len(tried)} kind{'s' * (len(tried) > 1)} of features. Inner "
        "folds of the training data chose their penalties and stacked those that predicted the label (Breiman, 1996): "
        + _joined([f"{_DECODERS[name]} in {times} of {count} folds" for name, times in kept.most_common()])
        + "."
    ] * bool(tried)
    if network:
        sentences.append(f"{network} was mixed in as far as validation data from the training folds supported it.")
    if aligned := sum(fold.aligned for fold in board.folds):
        sentences.append(
            f"In {aligned} of {count} folds, inner folds of whole subjects favoured whitening each subject by their "
            "own mean covariance (He and Wu, 2020); a held-out subject's came from their test data, without its labels."
        )
    titles = {name: title for name, title, _ in BASELINES[board.study.extractor.level]}
    measure = "R²" + " about each subject's mean" * board.within if board.numbers else "balanced accuracy"
    sentences.append(f"The score is the {measure} over all held-out predictions.")
    if classical := [titles[name] for name in board.predicted if name not in (CLASSIFIER, EYES)]:
        listed = "; ".join(classical).replace("CSP", "SPoC" if board.numbers else "CSP")
        sentences.append(f"Classical decoders were fitted to the same folds ({listed}).")
    if board.eyes:
        channels = _joined(board.study.eye_channels)
        sentences.append(f"As a control for eye movements, the linear decoders were also fitted to {channels} alone.")
    return " ".join(sentences)


def describe_tests(board: Scoreboard, permutations: int, exchanged: Collection[str], over_time: bool) -> str:
    """Say how significance was tested, and how time and patterns were analysed."""
    model = "ridge regression" if board.numbers else "regularised linear discriminant"
    extractor, sentences = board.study.extractor, []
    if permutations:
        within = "" if "whole subjects" in exchanged or len(set(board.subjects.tolist())) < 2 else " within subjects"
        sentences.append(
            f"The labels were permuted {permutations:,} times{within}, by {_joined(sorted(exchanged))}. The test "
            f"statistic was the highest score, on the same folds, of a {model} with a fixed penalty on any one kind of "
            "features, so that the choice of features was repeated in each permutation."
        )
    if board.group_p_value() is not None:
        shared = "" if board.within else "; as their folds share training data, it is approximate"
        sentences.append(
            f"The subjects' scores were held against chance by a one-sided Wilcoxon signed-rank test{shared}."
        )
    if over_time:
        step = 1000 * time_bins(board.study.examples.values.shape[2]) / extractor.sampling_rate
        corrected = ", with p values corrected by the maximum over time (Nichols and Holmes, 2002)" * bool(permutations)
        sentences.append(
            f"Over time, a {model} was fitted to the whitened channels every {step:.3g} ms{corrected}, and tested at "
            "all other times for temporal generalisation (King and Dehaene, 2014)."
        )
    if extractor.level != "frame":
        sentences.append(
            "Patterns are the covariances of the signal and of its log band power with the label, which are the "
            "activation patterns of least-squares decoders (Haufe et al., 2014)."
        )
    return " ".join(sentences)


def with_references(*parts: str) -> str:
    """Return the parts as one paragraph, followed by the works that it cites."""
    paragraph = " ".join(filter(None, parts))
    return "\n".join([paragraph, "", *(entry for key, entry in _REFERENCES.items() if key in paragraph)])


def _joined(names: Sequence[str], most: int = 20) -> str:
    names = [*names[:most], f"{len(names) - most} more"] if len(names) > most else names
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
