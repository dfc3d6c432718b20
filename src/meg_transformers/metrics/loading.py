"""Load the metrics as modules of Hugging Face's `evaluate`."""

from typing import TYPE_CHECKING, Any

from meg_transformers.errors import unknown_name

if TYPE_CHECKING:
    import evaluate


def load_metric(name: str, **options: Any) -> "evaluate.Metric":
    """Return a metric as an `evaluate` module. It ships with the package, so nothing is downloaded.

    Args:
        name: `forecasting`, `spectrum`, `covariance`, `coherence`, `states`, `envelope_states`, `evoked`, `stability`,
            `prompt_specificity` or `replay`. A module's `inputs_description` says what it takes and gives.
        **options: Arguments of `evaluate.Metric`, such as `num_process` and `process_id`.

    Example:
        ```python
        values = raw.get_data()
        metric = meg_transformers.load_metric("covariance")
        print(metric.compute(predictions=[values[:, :1000]], references=[values[:, 1000:]]))
        ```
    """
    from meg_transformers.metrics.modules import MODULES  # importing `evaluate` takes seconds

    if name not in MODULES:
        raise unknown_name("metric", name, MODULES)
    return MODULES[name](**options)
