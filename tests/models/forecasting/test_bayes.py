import numpy as np
import pytest
from scipy.stats import binomtest
from small_data import QUICK, small_raw

import meg_transformers
from meg_transformers import InputError, Source, decode_stimuli
from meg_transformers.models.loading import load_model

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")


def p_value(decoding):
    hits = np.array(decoding.predicted) == decoding.labels
    return binomtest(hits.sum(), len(hits), 0.5, alternative="greater").pvalue


def test_a_trained_model_decodes_and_one_trained_on_shuffled_labels_does_not(small_model, tmp_path):
    new = small_raw(seconds=40, seed=7)
    decoding = decode_stimuli(*load_model(small_model[0]), new)
    assert p_value(decoding) < 1e-4
    assert set(decoding.condition_ids) == {1, 2} and decoding.cumulative.shape == (38, 100, 2)
    np.testing.assert_allclose(decoding.cumulative[:, :10], 0.5)  # before the onset

    raw = small_raw(seconds=80)
    # Each true condition gets both labels in turn, so that they carry no information at all.
    order = np.argsort(list(raw.annotations.description), kind="stable")
    events = [(raw.annotations.onset[i], 0.5, ("left", "right")[rank % 2]) for rank, i in enumerate(order)]
    settings = QUICK | {"eval_steps": 75, "channels_per_window": 3}
    control = meg_transformers.train(
        "gpt2meg-tiny", Source(raw, events), tmp_path / "run", max_steps=150, settings=settings
    )
    assert p_value(decode_stimuli(control.model, control.feature_extractor, new)) > 0.01


def test_a_model_that_ignores_labels_returns_the_prior(small_model):
    model, extractor = load_model(small_model[0])
    model.condition_embedding.weight.data.zero_()
    model.response_embedding.courses.weight.data.zero_()
    decoding = decode_stimuli(model, extractor, small_raw(seconds=5), prior=[1, 3])
    np.testing.assert_allclose(decoding.posteriors, [[0.25, 0.75]] * 3, atol=1e-4)


def test_a_trials_own_label_is_never_used(small_model):
    model, extractor = load_model(small_model[0])
    first, second = (
        decode_stimuli(model, extractor, small_raw(seconds=4), events=[(2, 0.5, name)]) for name in ("left", "?")
    )
    np.testing.assert_array_equal(first.cumulative, second.cumulative)


def test_what_cannot_be_decoded_is_explained(small_model):
    model, extractor = load_model(small_model[0])
    with pytest.raises(InputError, match="No event in the RawArray"):
        decode_stimuli(model, extractor, small_raw(seconds=4, labels=()))
    model.conditional = False
    with pytest.raises(InputError, match="takes no conditions"):
        decode_stimuli(model, extractor, small_raw(seconds=4))
