"""What speed costs: cached logits, bfloat16, the stream model, and the longer stride."""

from unittest import mock

import torch
from common import SAMPLE, run_parts, spectrum_error, trained
from transformers import LogitsProcessor, pipeline

from meg_transformers.models.loading import load_model
from meg_transformers.simulation import simulate
from meg_transformers.training.recipe import load_recipe

TWINS = ("gpt2meg-tiny", "gpt2meg-stream-tiny")


class Force(LogitsProcessor):
    """Makes a rollout take the true tokens, so that its logits score held-out data."""

    def __init__(self, ids):
        self.ids = ids.flatten(0, 1)

    def __call__(self, input_ids, scores):
        return torch.full_like(scores, -torch.inf).scatter(1, self.ids[:, input_ids.shape[1], None], 0.0)


def forced_logits(model, ids, prompt, **options):
    options |= {"return_dict_in_generate": True, "output_logits": True, "top_p": 1.0}
    output = model.generate(
        ids[..., :prompt], logits_processor=[Force(ids)], max_new_tokens=ids.shape[-1] - prompt, **options
    )
    return torch.stack(output.logits, dim=2)


def rollout_loss(model, inputs, prompt=64, **options):
    """The loss of the logits that generation really uses, on all samples after the prompt."""
    ids = inputs["input_ids"]
    logits = forced_logits(model, ids, prompt, condition_ids=inputs["condition_ids"], **options)
    return torch.nn.functional.cross_entropy(logits.flatten(0, 2), ids[..., prompt:].flatten()).item()


def held_out(folder, name):
    """Train both twins, and yield each with tokens that neither has seen."""
    data = SAMPLE if name == "real" else simulate(duration=600, seed=0).raw
    unseen = SAMPLE if name == "real" else simulate(duration=10, seed=1).raw
    for preset in TWINS:
        trained(preset, data, folder / f"{name}-{preset}")
        model, extractor = load_model(folder / f"{name}-{preset}")
        # On the real recording the last 470 samples lie after both models' training blocks.
        last = 470 if name == "real" else 1000
        yield preset, model, {key: value[..., -last:] for key, value in extractor(unseen, return_tensors="pt").items()}


def logits(folder):
    """The paper-sized models, with their first weights made large enough to matter, on 4 channels."""
    for preset in ("gpt2meg", "gpt2meg-stream"):
        torch.manual_seed(0)
        recipe = load_recipe(preset, {"num_channels": 4, "initializer_range": 0.1})
        model, ids = recipe.model_class(recipe.config).eval(), torch.randint(256, (1, 4, 128 + 7 * 128))
        with torch.no_grad():
            if model.config.rotary:
                plain = model(ids).logits[:, :, 127:-1]
            else:
                plain = torch.cat(
                    [model(ids[..., t : t + 256]).logits[:, :, 127:-1] for t in range(0, 7 * 128, 128)], 2
                )
        for name, disable in (("compiled", False), ("uncompiled", True)):
            cached = forced_logits(model, ids, 128, precision="float32", disable_compile=disable)
            print(f"{preset}, {name}: at most {(cached - plain).abs().max():.1e} apart; logits' SD {plain.std():.2f}")


def twins(folder):
    for name in ("real", "simulated"):
        for preset, model, inputs in held_out(folder, name):
            exact, reduced = (rollout_loss(model, inputs, precision=precision) for precision in ("float32", "bfloat16"))
            print(f"{name}, {preset}: held-out loss {exact:.4f}; in bfloat16 {reduced - exact:+.4f}", flush=True)


def depth(folder):
    """The paper-sized model after brief training, on enough channels for generation to reduce its precision."""
    raw = simulate(duration=300, seed=0).raw.pick(range(40))
    settings = {
        "learning_rate": 1e-3,
        "smooth_token_init": True,
        "per_device_train_batch_size": 2,
        "channels_per_window": 4,
    }
    loss, frequencies = trained(
        "gpt2meg", raw, folder / "deep", max_steps=150, settings=settings | {"validation_windows": 8}
    )
    model, extractor = load_model(folder / "deep")
    inputs = extractor(simulate(duration=5.12, seed=1).raw, return_tensors="pt")
    exact = rollout_loss(model, inputs, 128, precision="float32")
    print(f"gpt2meg ({frequencies - loss:.2f} below frequencies): loss {exact:.4f}")
    for options in ({"disable_compile": True}, {"disable_compile": False}, {"precision": "bfloat16"}):
        print(f"  {options}: {rollout_loss(model, inputs, 128, **options) - exact:+.5f}", flush=True)
    with mock.patch("meg_transformers.models.forecasting.stepping.wide_registers", return_value=True):
        loss = rollout_loss(model, inputs, 128, disable_compile=False)
    print(f"  the compiled cache in bfloat16, as with AVX-512: {loss - exact:+.5f}")


def stride(folder):
    """The tiny context is a quarter of the paper's, so strides 2 and 32 stand for its 10 and our 128."""
    _, model, inputs = next(held_out(folder, "real"))
    generator = pipeline("meg-generation", model=str(folder / "real-gpt2meg-tiny"))
    truth = generator.feature_extractor.preprocess(SAMPLE).get_data()
    for shift in (2, 16, 32):
        error = spectrum_error(truth, generator(duration=20, seed=0, generate_shift=shift).get_data())
        print(
            f"stride {shift}: loss {rollout_loss(model, inputs, generate_shift=shift):.4f}, spectrum {error:.2f} dB",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(__doc__, {"logits": logits, "twins": twins, "depth": depth, "stride": stride})
