"""A release of transformers that has renamed what we wrap."""

import pytest
import torch
from transformers import TrainingArguments

from meg_transformers import ARConfig, ARModel, InputError
from meg_transformers.hub.patches import attach, patch_trainer
from meg_transformers.hub.trainer_uploads import PrivatePublishing
from meg_transformers.models.base import MEGPreTrainedModel
from meg_transformers.models.feature_extraction import RecordingFeatureExtractor


def trainer_without(*missing):
    def start(self, model, args):
        self.model, self.args = model, args

    methods = {
        name: lambda self: "stock" for name in {"init_hf_repo", "push_to_hub", "_push_from_checkpoint"} - {*missing}
    }
    kind = type("Trainer", (), {"__init__": start, **methods})
    patch_trainer(kind, MEGPreTrainedModel, RecordingFeatureExtractor, lambda trainer: None)
    return kind


@pytest.mark.parametrize("missing", ["init_hf_repo", "push_to_hub", "_push_from_checkpoint"])
def test_other_models_go_on_and_ours_is_not_published(missing, tmp_path):
    kind, ours = trainer_without(missing), ARModel(ARConfig(num_channels=2, order=2))
    pushing = TrainingArguments(tmp_path, push_to_hub=True, use_cpu=True)
    assert type(kind(torch.nn.Linear(1, 1), pushing)) is kind
    assert isinstance(kind(ours, TrainingArguments(tmp_path, use_cpu=True)), PrivatePublishing)
    with pytest.raises(InputError, match="meg_transformers.push_to_hub"):
        kind(ours, pushing)


def test_a_users_own_subclass_comes_first(tmp_path):
    class Own(trainer_without()):
        def push_to_hub(self):
            return "own"

    trainer = Own(ARModel(ARConfig(num_channels=2, order=2)), TrainingArguments(tmp_path, use_cpu=True))
    assert trainer.push_to_hub() == "own" and type(trainer).init_hf_repo is PrivatePublishing.init_hf_repo


def test_a_function_that_is_gone_is_passed_over():
    attach(library := type("Library", (), {}), "renamed", lambda *arguments: None)
    assert not hasattr(library, "renamed")
