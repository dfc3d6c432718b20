from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from small_data import small_raw

from meg_transformers.recordings.finding import read_recording
from meg_transformers.recordings.preprocess import preprocess
from meg_transformers.recordings.preprocessing import Preprocessing
from meg_transformers.tasks.forecasting.rollouts import Rollouts


def test_the_stimuli_go_on_from_the_prompt_when_the_first_span_is_too_short_for_one():
    signal = preprocess(read_recording(small_raw(seconds=5)), Preprocessing())
    signal = replace(signal, spans=np.array([[0, 30], [100, 500]]))
    model = SimpleNamespace(config=SimpleNamespace(context_length=50), conditioner=SimpleNamespace(num_covariates=0))
    rollouts = Rollouts(
        model,
        SimpleNamespace(
            condition_names=["no stimulus", "go"], artefacts_of=lambda _: [], scored_subject_id=lambda _: 0
        ),
        signal,
        0,
        {},
    )
    rollouts.timeline = (np.arange(500) // 50 == 4).astype(int)
    rollouts.follow = lambda prompts, schedule, covariates: np.zeros((1, 12, len(schedule)))
    # The prompt ends at 1.5 s, and the stimulus begins at 2 s.
    assert rollouts.long(200).events.onsets.tolist() == [0.5]
