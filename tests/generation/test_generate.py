import numpy as np
import pytest
import torch
from forecaster_cases import CONDITIONAL, FORECASTERS, forecaster, random_inputs
from transformers import GenerationConfig, LogitsProcessor, StoppingCriteria, SuppressTokensLogitsProcessor
from transformers.generation import BaseStreamer

from meg_transformers import ConditionLogitsProcessor, InputError


def rollout(model, inputs, steps, **options):
    options = {"seed": 0, "return_dict_in_generate": True, "output_logits": True} | options
    output = model.generate(**inputs, max_new_tokens=steps, **options)
    return output.sequences, torch.stack(output.logits, dim=2)


@pytest.mark.parametrize("name", CONDITIONAL)
@pytest.mark.parametrize("prompt", [8, 37])
def test_cached_and_uncached_rollouts_agree_far_beyond_the_context(name, prompt):
    model, inputs = forecaster(name), random_inputs(prompt, 45)
    (ids, cached), (same_ids, plain) = (rollout(model, inputs, 45, use_cache=use) for use in (True, False))
    assert ids.shape == (2, 5, prompt + 45) and torch.equal(ids[..., :prompt], inputs["input_ids"])
    assert torch.equal(ids, same_ids)
    torch.testing.assert_close(cached, plain, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "prompt", "steps"),
    [
        ("gpt2meg", 3, 13),
        ("gpt2meg-responses", 3, 13),
        ("gpt2meg-stream", 40, 90),
        ("wavenet", 8, 30),
        ("wavenet-mix", 11, 30),
        ("flatgpt2", 2, 8),
    ],
)
def test_a_rollouts_logits_are_those_of_one_forward_pass(name, prompt, steps):
    model, inputs = forecaster(name), random_inputs(prompt, steps)
    ids, logits = rollout(model, inputs, steps)
    whole = model(**inputs | {"input_ids": ids}).logits
    expected = whole[:, :, -steps:] if name == "flatgpt2" else whole[:, :, -steps - 1 : -1]
    torch.testing.assert_close(logits, expected, atol=1e-4, rtol=0)


def test_reencoding_follows_the_papers_cycle():
    model, inputs = forecaster("gpt2meg"), random_inputs(11, 15)
    ids, logits = rollout(model, inputs, 15)
    for step in range(15):
        window = slice(5 * (step // 5), 11 + step)  # 11 samples from position 0, then 5 draws
        expected = model(ids[..., window], inputs["condition_ids"][:, window], inputs["subject_ids"]).logits[:, :, -1]
        torch.testing.assert_close(logits[:, :, step], expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", FORECASTERS)
def test_a_seed_repeats_a_rollout_and_streaming_gives_the_same(name):
    model, prompt = forecaster(name), random_inputs(12)["input_ids"]
    first, again, other = (model.generate(prompt, max_new_tokens=20, seed=seed) for seed in (0, 0, 1))
    assert torch.equal(first, again) and torch.equal(first, other) == (name == "repeat")
    streamed = model.rollout(prompt, max_new_tokens=20, seed=0, history=3)
    assert torch.equal(torch.stack(list(streamed), -1), first[..., 12:])
    assert streamed.sequences.shape[-1] <= 12 + 6


def test_the_global_seed_works_too():
    model, prompt = forecaster("gpt2meg"), random_inputs(4)["input_ids"]
    results = [model.generate(prompt, max_new_tokens=5) for _ in range(2) if torch.manual_seed(3)]
    assert torch.equal(*results)


@pytest.mark.parametrize("name", CONDITIONAL)
def test_the_condition_processor_is_native_conditioning(name):
    model, inputs = forecaster(name), random_inputs(9, 20)
    native = rollout(model, inputs, 20)
    conditions = inputs.pop("condition_ids")
    injected = rollout(model, inputs, 20, logits_processor=[ConditionLogitsProcessor(conditions)])
    assert torch.equal(native[0], injected[0]) and torch.equal(native[1], injected[1])
    assert not torch.equal(native[1], rollout(model, inputs, 20)[1])


class Force(LogitsProcessor):
    """Makes a rollout take given tokens, so that branches can be compared on one history."""

    def __init__(self, ids):
        self.ids = ids.flatten(0, 1)

    def __call__(self, input_ids, scores):
        return torch.full_like(scores, -torch.inf).scatter(1, self.ids[:, input_ids.shape[1], None], 0.0)


@pytest.mark.parametrize("name", ["gpt2meg", "gpt2meg-stream", "wavenet-mix"])
def test_guidance_extrapolates_and_runs_its_second_branch_only_near_a_stimulus(name):
    model, ids = forecaster(name), random_inputs(110)["input_ids"]
    conditions = torch.zeros(2, 110, dtype=torch.long)
    conditions[0, 20:25], conditions[1, 95:] = 2, 1
    inputs = {"input_ids": ids[..., :10]}
    given, without = (
        rollout(model, inputs, 100, condition_ids=c, logits_processor=[Force(ids)])[1] for c in (conditions, None)
    )
    processors = [ConditionLogitsProcessor(conditions, guidance_scale=2.5), Force(ids)]
    guided = rollout(model, inputs, 100, logits_processor=processors)[1]
    torch.testing.assert_close(guided, without + 2.5 * (given - without), atol=2e-4, rtol=0)

    passes = []
    model.head.register_forward_hook(lambda *_: passes.append(1))
    counts = [len(passes) for _ in model.rollout(ids[..., :10], logits_processor=processors, max_new_tokens=100)]
    assert np.diff(counts)[[3, 13, 70, 90]].tolist() == [1, 2, 1, 2]


def test_guidance_works_bucket_by_bucket():
    model, inputs = forecaster("flatgpt2"), random_inputs(3, 5)
    ids, guided = rollout(model, inputs, 5, guidance_scale=2.0)
    given, without = (model(ids, c, inputs["subject_ids"]).logits[:, :, 3:] for c in (inputs["condition_ids"], None))
    torch.testing.assert_close(guided, 2 * given - without, atol=2e-4, rtol=0)


@pytest.mark.parametrize("config", [None, GenerationConfig(max_new_tokens=1)])
def test_a_flat_distribution_yields_all_256_tokens(config, tmp_path):
    model = forecaster("gpt2meg", vocab_size=256, num_channels=100)
    model.head.weight.data.zero_()
    model.save_pretrained(tmp_path)
    model = type(model).from_pretrained(tmp_path)
    ids = model.generate(torch.zeros(1, 100, 1, dtype=torch.long), config, max_new_tokens=40, seed=0)
    assert len(ids[..., 1:].unique()) == 256


def test_processors_criteria_and_streamers_work_as_in_transformers():
    class StopAtTen(StoppingCriteria):
        def __call__(self, input_ids, scores, **kwargs):
            assert input_ids.shape[0] == scores.shape[0] == 10
            return torch.full((len(input_ids),), input_ids.shape[1] >= 10)

    class Collect(BaseStreamer):
        def __init__(self):
            self.items = []

        def put(self, value):
            self.items.append(value)

        def end(self):
            self.items.append("end")

    model, prompt, streamer = forecaster("gpt2meg"), random_inputs(4)["input_ids"], Collect()
    ids = model.generate(
        prompt,
        GenerationConfig(max_new_tokens=50, bad_words_ids=[[token] for token in range(10)]),
        [SuppressTokensLogitsProcessor(range(12, 32))],
        [StopAtTen()],
        streamer,
    )
    assert ids.shape[-1] == 10 and set(ids[..., 4:].flatten().tolist()) <= {10, 11}
    assert torch.equal(streamer.items[0], prompt) and streamer.items[-1] == "end"
    assert torch.equal(torch.stack(streamer.items[1:-1], -1), ids[..., 4:])


@pytest.mark.parametrize("options", [{"do_sample": False}, {"top_k": 1}, {"top_p": 1e-6}])
def test_greedy_settings_take_the_likeliest_token(options):
    ids, logits = rollout(forecaster("gpt2meg"), random_inputs(4, 6), 6, **options)
    assert torch.equal(ids[..., 4:], logits.argmax(-1))


def test_several_rollouts_share_a_batch():
    inputs = random_inputs(4, 6, batch=1)
    ids = forecaster("gpt2meg").generate(**inputs, max_new_tokens=6, num_return_sequences=3)
    assert ids.shape == (3, 5, 10) and not torch.equal(ids[0], ids[1])


def test_bfloat16_stays_close_and_leaves_the_model_alone():
    model, inputs = forecaster("gpt2meg-stream"), random_inputs(9, 20)
    ids, exact = rollout(model, inputs, 20)
    reduced = rollout(model, inputs, 20, precision="bfloat16", logits_processor=[Force(ids)])[1]
    assert 0 < (reduced - exact).abs().mean() < 0.02 * exact.std()
    assert model.dtype == torch.float32


def test_a_large_model_reduces_its_precision_unless_told_not_to():
    model = forecaster("gpt2meg", num_channels=240, hidden_size=96, num_attention_heads=12)
    for weight in model.transformer.parameters():
        weight.data *= 0.5 if weight.ndim == 2 else 1
    inputs = {"input_ids": torch.randint(32, (1, 240, 4))}
    ids, exact = rollout(model, inputs, 11, precision="float32")
    torch.testing.assert_close(exact, model(ids).logits[:, :, 3:-1], atol=1e-4, rtol=0)
    reduced = rollout(model, inputs, 11, logits_processor=[Force(ids)])[1]
    assert 1e-5 < (reduced - exact).abs().mean() < 0.02 * exact.std()
    assert model.dtype == torch.float32 and all(layer.tanh_gelu for layer in model.transformer.layers)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("gpt2meg", {"max_new_tokens": None}, "pass max_new_tokens"),
        ("gpt2meg", {"input_ids": torch.zeros(5, 9, dtype=torch.long)}, r"\(batch, 5, time\)"),
        ("gpt2meg", {"input_ids": torch.full((1, 5, 9), 32)}, "0 to 31"),
        ("gpt2meg", {"condition_ids": torch.zeros(2, 11, dtype=torch.long)}, r"9 \+ 5 samples"),
        ("gpt2meg", {"condition_ids": torch.full((2, 14), 4)}, "0 to 3"),
        ("gpt2meg", {"topp": 0.5}, "no setting called 'topp'"),
        ("gpt2meg", {"top_p": 0}, "top_p must be"),
        ("gpt2meg", {"generate_shift": 16}, "1 to 15"),
        ("gpt2meg", {"suppress_tokens": list(range(32))}, "diverged"),
        ("wavenet", {"input_ids": torch.zeros(1, 5, 7, dtype=torch.long)}, "at least 8 samples"),
        ("ar", {"condition_ids": torch.ones(2, 14, dtype=torch.long)}, "takes no conditions"),
        ("ar", {"top_p": 0.8}, "has no logits"),
    ],
)
def test_what_cannot_be_done_is_explained(name, options, message):
    with pytest.raises(InputError, match=message):
        forecaster(name).generate(**{"input_ids": random_inputs(9)["input_ids"], "max_new_tokens": 5} | options)
