"""Do the channel embeddings rediscover where the sensors are?"""

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from sklearn.manifold import TSNE

from meg_transformers.errors import InputError
from meg_transformers.recordings.sensors import Sensors
from meg_transformers.studies.common.forecasting import study_model
from meg_transformers.studies.common.frame import Outcome, Study

# Directions from the sensors' centre, in head coordinates.
_REGIONS = {"frontal": (0, 1, 0), "central": (0, 0, 1), "occipital": (0, -1, 0), "left": (-1, 0, 0), "right": (1, 0, 0)}
_PERMUTATIONS = 200


def run(study: Study) -> Outcome:
    """Correlate distances between embeddings with distances between sensors, beside shuffled channels."""
    candidate = study_model(study, study.sources(subjects=3, duration=200.0))
    table, sensors = getattr(candidate.model, "channel_embedding", None), candidate.extractor.fitted_sensors
    if table is None or len(table.weight) != len(sensors):
        raise InputError(
            f"This {type(candidate.model).__name__} has no embedding for each sensor. Use a GPT2MEG model."
        )
    if sensors.located.sum() < 8:
        raise InputError("The study needs at least 8 channels with positions. Train on recordings that have them.")
    embeddings = table.weight.detach().float().cpu().numpy()[sensors.located]
    sensors = sensors.pick(np.flatnonzero(sensors.located))
    random = np.random.default_rng(study.seed)
    groups = {"all": np.ones(len(sensors), bool)}
    if len(kinds := dict.fromkeys(sensors.types)) > 1:
        groups |= {kind: np.array(sensors.types) == kind for kind in kinds}
    rows = []
    for name, kept in groups.items():
        apart = pdist(sensors.positions[kept])
        orders = [np.arange(kept.sum()), *(random.permutation(kept.sum()) for _ in range(_PERMUTATIONS))]
        r, *shuffled = (np.corrcoef(apart, pdist(embeddings[kept][order]))[0, 1] for order in orders)
        rows.append(
            {"channels": name, "count": kept.sum(), "r": r, "shuffled_95th_percentile": np.percentile(shuffled, 95)}
        )

    def draw(figure: Figure) -> None:
        perplexity = min(30, (len(embeddings) - 1) / 3)
        methods = {
            "PCA": PCA(2, random_state=study.seed),
            "t-SNE": TSNE(2, perplexity=perplexity, random_state=study.seed),
        }
        regions = _regions(sensors)
        for axis, (name, method) in zip(figure.subplots(1, 2), methods.items(), strict=True):
            points = method.fit_transform(embeddings)
            for index, region in enumerate(_REGIONS):
                axis.scatter(*points[regions == index].T, s=12, label=region)
            axis.set(xlabel=f"{name} 1 (arbitrary units)", ylabel=f"{name} 2 (arbitrary units)")
        figure.legend(*axis.get_legend_handles_labels(), loc="outside right center", frameon=False)

    return Outcome(rows, draw, "Pearson's r, over channel pairs, between embedding distance and sensor distance.")


def _regions(sensors: Sensors) -> np.ndarray:
    positions = sensors.positions
    if sensors.device_to_head is not None and sensors.is_meg.all():
        positions = positions @ np.array(sensors.device_to_head)[:3, :3].T
    return ((positions - positions.mean(axis=0)) @ np.array(list(_REGIONS.values())).T).argmax(axis=1)
