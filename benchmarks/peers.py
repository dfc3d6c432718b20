"""The simple pipelines that the classifier is held to. Each takes the training and the test `Trials`."""

from functools import partial

import mne
import numpy as np
import torch
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from pyriemann.utils.base import invsqrtm
from pyriemann.utils.tangentspace import tangent_space
from scipy.signal import periodogram
from sklearn.linear_model import LogisticRegression, RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

FIVE_BANDS = ((1, 4), (4, 8), (8, 13), (13, 30), (30, 45))


def ridge(describe, train, test):
    decoder = make_pipeline(StandardScaler(), RidgeClassifierCV(np.logspace(0, 6, 13)))
    return decoder.fit(describe(train), train.labels).predict(describe(test))


def samples(trials):
    epochs = trials.epochs.copy().apply_baseline((None, 0)).set_eeg_reference().resample(10)
    return epochs.get_data().reshape(len(epochs), -1)


def aligned_tangents(bands, unit, trials):
    """Whiten each person's or run's covariances by their mean, and give the tangent vectors of each band."""
    vectors, groups = [], getattr(trials, unit)
    for band in bands:
        epochs = trials.epochs if band is None else trials.epochs.copy().filter(*band, method="iir")
        covariances = Covariances("oas").transform(epochs.get_data() * 1e6)
        for group in np.unique(groups):
            whitener = invsqrtm(covariances[groups == group].mean(0))
            covariances[groups == group] = whitener @ covariances[groups == group] @ whitener
        vectors.append(tangent_space(covariances, np.eye(covariances.shape[1])))
    return np.hstack(vectors)


def whitened_spectrum(trials):
    values = trials.epochs.copy().filter(5, 46, method="iir").get_data() * 1e6
    white = invsqrtm(Covariances("oas").transform(values)) @ values
    frequencies, powers = periodogram(white[..., :-1], trials.epochs.info["sfreq"])
    return np.log(powers.mean(1)[:, (frequencies >= 5) & (frequencies <= 46)])


def logistic_tangents(train, test):
    decoder = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
    return decoder.fit(train.epochs.get_data() * 1e6, train.labels).predict(test.epochs.get_data() * 1e6)


def network(name, train, test, steps=400):
    """Train one of braindecode's networks at its default sizes, on trials at 100 Hz."""
    import braindecode.models

    values, unseen = (mne.filter.resample(x.epochs.get_data(), 100, x.epochs.info["sfreq"]) for x in (train, test))
    values, unseen = (
        torch.tensor((x - x.mean(2, keepdims=True)) / values.std(2).mean()).float() for x in (values, unseen)
    )
    classes, labels = np.unique(train.labels, return_inverse=True)
    torch.manual_seed(0)
    model = getattr(braindecode.models, name)(n_chans=values.shape[1], n_outputs=len(classes), n_times=values.shape[2])
    optimiser, steps = torch.optim.AdamW(model.parameters(), 1e-3), min(steps, 2 * len(values))
    for rows in torch.randint(len(values), (steps, 16)):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(values[rows]), torch.tensor(labels)[rows]).backward()
        optimiser.step()
    with torch.no_grad():
        return classes[torch.cat([model.eval()(batch) for batch in unseen.split(16)]).argmax(1)]


PEERS = {
    "motor, new person": partial(ridge, samples),
    "motor rhythms, new person": partial(ridge, partial(aligned_tangents, [None], "people")),
    "motor rhythms, own": logistic_tangents,
    "arithmetic, new person": partial(ridge, partial(aligned_tangents, FIVE_BANDS, "people")),
    "flicker, new person": partial(ridge, whitened_spectrum),
    "flicker, own": partial(ridge, partial(aligned_tangents, [(x - 0.5, x + 0.5) for x in (13, 17, 21)], "runs")),
}
NETWORKS = {name: partial(network, name) for name in ("EEGNet", "ShallowFBCSPNet")}
