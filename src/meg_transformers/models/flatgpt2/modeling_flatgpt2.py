"""FlatGPT2."""

import torch
from torch import Tensor, nn

from meg_transformers.generation.state import RolloutOptions, RolloutState
from meg_transformers.models.base import States
from meg_transformers.models.flatgpt2.configuration_flatgpt2 import FlatGPT2Config
from meg_transformers.models.forecasting.conditioning import ConditionEmbedding, SubjectEmbedding
from meg_transformers.models.forecasting.distributions import OutputDistribution
from meg_transformers.models.forecasting.modeling import Forecaster, WindowState
from meg_transformers.models.forecasting.stepping import start_stepping
from meg_transformers.models.forecasting.transformer import Transformer


class FlatGPT2Model(Forecaster):
    """GPT-2 over one sequence in which each time step is a separator and then every bucket's token.

    Each bucket is predicted from earlier steps and from the buckets before it, so the logits at time t are for the
    tokens at time t, and channels need no coupling. The heads are the token embeddings.

    References:
        Csaky, van Es, Parker Jones and Woolrich (2024). Foundational GPT Model for MEG.
    """

    config: FlatGPT2Config
    label_shift = 0
    compiles = True
    mixes_channels = True
    distribution_class = OutputDistribution
    supports_gradient_checkpointing = True
    _no_split_modules = ("Block",)

    def __init__(self, config: FlatGPT2Config) -> None:
        super().__init__(config)
        width, buckets = config.hidden_size, config.num_channels
        self.token_embedding = nn.Embedding(buckets * config.vocab_size, width)
        self.channel_embedding = nn.Embedding(buckets, width)
        self.time_embedding = nn.Embedding(config.max_time_steps, width)
        self.condition_embedding = ConditionEmbedding(config.num_conditions, width)
        self.subject_embedding = SubjectEmbedding(config.num_subjects, width) if config.num_subjects > 1 else None
        self.separator = nn.Embedding(1, width)
        self.transformer = Transformer(config, config.max_time_steps * (buckets + 1))
        self.max_input_length = config.max_time_steps
        self.post_init()
        # Not in `_init_weights`, which transformers skips for a module that has no tensor of its own.
        self.transformer.scale_residual_branches()

    @property
    def heads(self) -> Tensor:
        """Each bucket's token embeddings, `(buckets, vocabulary, width)`."""
        return self.token_embedding.weight.unflatten(0, (self.config.num_channels, -1))

    def embed(self, ids: Tensor, conditions: Tensor, subjects: Tensor, bucket: int = 0, time: int = 0) -> Tensor:
        """Embed `(batch, buckets, steps)`, which begin at `bucket` and `time`, as `(batch, steps, buckets, width)`."""
        buckets = torch.arange(bucket, bucket + ids.shape[1], device=ids.device)
        steps = self.time_embedding.weight[time : time + ids.shape[2]] + self.condition_embedding(conditions)
        if self.subject_embedding is not None:
            steps = steps + self.subject_embedding(subjects)[:, None]
        tokens = self.token_embedding(ids.mT + self.config.vocab_size * buckets)
        return tokens + self.channel_embedding(buckets) + steps[:, :, None]

    def sequence(self, ids: Tensor, conditions: Tensor, subjects: Tensor) -> Tensor:
        """Lay whole steps out as `(batch, steps * (buckets + 1), width)`, each after its separator."""
        buckets = self.embed(ids, conditions, subjects)
        return torch.cat([self.separator.weight.expand_as(buckets[:, :, :1]), buckets], dim=2).flatten(1, 2)

    def backbone(
        self, ids: Tensor, conditions: Tensor, subjects: Tensor, channels: Tensor, keep: int, states: States = None
    ) -> Tensor:
        slots = self.config.num_channels + 1

        def by_bucket(sequence: Tensor) -> Tensor:
            """Return each bucket's state: that of the position which predicts it, the one before its own."""
            return sequence.unflatten(1, (-1, slots))[:, :, :-1].transpose(1, 2)

        hidden = self.transformer(self.sequence(ids, conditions, subjects), keep * slots, states=states)
        if states is not None:
            states[:] = map(by_bucket, (*states, hidden))
        return by_bucket(hidden)

    def read_out(self, hidden: Tensor) -> Tensor:
        return torch.einsum("bktw,kvw->bktv", hidden, self.heads)

    def start_rollout(self, prompt: Tensor, subject_ids: Tensor, options: RolloutOptions) -> RolloutState:
        return _BucketState(self, subject_ids, options)


class _BucketState(WindowState):
    """Draws the buckets in turn. When the positions are used up, the latest steps are encoded again from 0."""

    def __init__(self, model: FlatGPT2Model, subjects: Tensor, options: RolloutOptions) -> None:
        config = model.config
        super().__init__(model, subjects, config.max_time_steps)
        self.kept = self.memory - options.shift(config.generate_shift, self.memory)
        self.slots = config.num_channels + 1
        self.cache = None
        if options.use_cache:
            sizes = len(subjects), self.memory * self.slots
            self.cache, self.step = start_stepping(model.transformer, *sizes, compiled=options.disable_compile is False)
        self.time = 0  # of the step to come

    def feed(self, samples: Tensor, conditions: Tensor) -> None:
        first = not self.time
        self.time += samples.shape[-1]
        if restart := self.time >= self.memory:
            self.time = self.kept
        self.remember(samples, conditions, self.time)
        self.condition = conditions[:, -1:]
        separator = self.model.separator.weight.expand(len(samples), 1, -1)
        if first or restart or self.cache is None:
            self.encoded = torch.cat([self.model.sequence(self.ids, self.conditions, self.subjects), separator], dim=1)
            self.hidden = self.model.transformer(self.encoded, 1, self.cache)
        else:
            last = self.model.embed(samples[:, -1:], conditions[:, :1], self.subjects, self.slots - 2, self.time - 1)
            self.step(last[:, 0], cache=self.cache, position=self.time * self.slots - 1)
            self.hidden = self.step(separator, cache=self.cache, position=self.time * self.slots)

    def predict(self, drawn: Tensor) -> Tensor:
        if count := drawn.shape[1]:
            new = self.model.embed(drawn[:, -1:, None], self.condition, self.subjects, count - 1, self.time)[:, 0]
            if self.cache is None:
                self.encoded = torch.cat([self.encoded, new], dim=1)
                self.hidden = self.model.transformer(self.encoded, 1)
            else:
                self.hidden = self.step(new, cache=self.cache, position=self.time * self.slots + count)
        return self.hidden @ self.model.heads[count].T
