"""Sample MEG for EEG of any length, window by window, with no seams."""

import inspect
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from einops import rearrange
from torch import Tensor

from meg_transformers.errors import InputError, check_count, check_known
from meg_transformers.kernels import batch_size
from meg_transformers.models.batches import evaluating, mirrored
from meg_transformers.models.eeg2meg.configuration_eeg2meg import SCHEDULERS, EEG2MEGConfig
from meg_transformers.progress import track

if TYPE_CHECKING:
    from meg_transformers.models.eeg2meg.modeling_eeg2meg import EEG2MEGModel

_MAX_DRAWS = 1000


@dataclass(frozen=True)
class Sampling:
    """How to sample. The attributes are the arguments of `EEG2MEGModel.generate`."""

    num_draws: int = 1
    seed: int | None = None
    scheduler: Any = None
    num_inference_steps: int | None = None

    def __post_init__(self) -> None:
        check_count("num_draws", self.num_draws, 1, _MAX_DRAWS)
        for name, lowest in (("seed", 0), ("num_inference_steps", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), lowest)
        if isinstance(self.scheduler, str):
            check_known("scheduler", [self.scheduler], SCHEDULERS)


def make_scheduler(config: EEG2MEGConfig, scheduler: Any) -> Any:
    """Build a fresh scheduler with the model's noise schedule, from a name, a class, or an instance's other options."""
    import diffusers  # takes seconds

    if isinstance(scheduler, str):
        scheduler = getattr(diffusers, SCHEDULERS[scheduler])
    if not hasattr(scheduler, "set_timesteps"):
        raise InputError(f"A scheduler is one of {', '.join(SCHEDULERS)}, or comes from diffusers; got {scheduler!r}.")
    options = {} if isinstance(scheduler, type) else scheduler.config
    merged = {name: value for name, value in options.items() if not name.startswith("_")} | config.scheduler_config
    # Naming the class tells diffusers that the options of related schedulers are no mistake.
    return scheduler.from_config(merged | {"_class_name": "DDIMScheduler"})


def pad_to(values: Tensor, length: int) -> Tensor:
    """Lengthen the last axis with its mirror image, which unlike zeros adds no jump."""
    return mirrored(values, 0, length - values.shape[-1], "symmetric")


@torch.no_grad()
def synthesize(
    model: "EEG2MEGModel", signals: Sequence[Tensor], sampling: Sampling, by_content: bool = False
) -> list[Tensor]:
    """Turn each standardised EEG `(electrodes, time)` into MEG `(channels, time)`, on the device that it came from.

    Each gets other noise, by its place in the list; or with `by_content`, as trials must, by what it holds.
    """
    size, most = model.config.window_length, model.config.num_train_timesteps
    if (sampling.num_inference_steps or 1) > most:
        raise InputError(f"num_inference_steps is at most {most}, got {sampling.num_inference_steps}.")
    if sampling.seed is None:
        sampling = replace(sampling, seed=int(torch.randint(2**62, ())))
    # Where the electrodes peak tells trials apart, and does not change with rounding.
    keys = [zlib.crc32(eeg[:8].argmax(1).cpu().numpy().tobytes()) if by_content else i for i, eeg in enumerate(signals)]
    hop = size // 2
    counts = [max(1, -(-eeg.shape[1] // hop) - 1) for eeg in signals]
    windows = [(item, number) for item, count in enumerate(counts) for number in range(count)]
    results = [model.start(eeg.to(model.device, model.dtype)).to(eeg.device) for eeg in signals]
    step = batch_size(model.device, on_cpu=8, elsewhere=64)
    with evaluating(model):
        for first, last in track(list(pairwise(range(0, len(windows) + step, step))), "Synthesising"):
            batch = windows[first:last]
            eeg = torch.stack([pad_to(signals[item][:, number * hop :][:, :size], size) for item, number in batch])
            generated = _sample(
                model, eeg.to(model.device, model.dtype), [(keys[item], n) for item, n in batch], sampling
            )
            for (item, number), values in zip(batch, generated, strict=True):
                fade = torch.hann_window(size, device=values.device)
                if number == 0:
                    fade[:hop] = 1
                if number == counts[item] - 1:
                    fade[hop:] = 1
                target = results[item][:, number * hop :][:, :size]
                target += (values * fade)[:, : target.shape[1]].to(target.device)
    return results


def _sample(model: "EEG2MEGModel", eeg: Tensor, windows: list[tuple[int, int]], sampling: Sampling) -> Tensor:
    """Give the generated part of each window: one draw, or a mean."""
    condition, _ = model.conditioner(eeg)
    expected = model.expect(condition)
    if sampling.num_draws == 1:
        generators = _generators(windows, sampling, 0)
        latent = _draw(model, condition, expected, generators, 1, sampling)
        return model.decode(latent) + model.latent.dropped(_join(_noise(model, model.config.num_channels, generators)))
    pairs = -(-sampling.num_draws // 2)
    total = torch.zeros_like(expected)
    for pair in range(pairs):
        for sign in (1, -1):
            total += _draw(model, condition, expected, _generators(windows, sampling, pair), sign, sampling)
    return model.mean_gain * model.decode(total / (2 * pairs))


def _draw(
    model: "EEG2MEGModel",
    condition: Tensor,
    expected: Tensor,
    generators: list[torch.Generator],
    sign: int,
    sampling: Sampling,
) -> Tensor:
    """Run the reverse process. With `sign` -1, all its noise is negated, that of a stochastic sampler's steps too."""
    scheduler = make_scheduler(model.config, sampling.scheduler or model.config.scheduler)
    scheduler.set_timesteps(sampling.num_inference_steps or model.config.num_inference_steps)
    halves = _noise(model, model.config.num_latents, generators) * scheduler.init_noise_sigma
    # Only the samplers that add noise take a generator.
    options = {"generator": generators} if "generator" in inspect.signature(scheduler.step).parameters else {}
    for step in scheduler.timesteps:
        noisy = sign * _join(scheduler.scale_model_input(halves, step))
        output, _ = model.denoise(noisy, step.round().long().expand(len(noisy)).to(noisy.device), condition, expected)
        output = rearrange(sign * output, "window size (half time) -> (window half) size time", half=2)
        halves = scheduler.step(output, step, halves, **options).prev_sample
    return sign * _join(halves)


def _generators(windows: list[tuple[int, int]], sampling: Sampling, draw: int) -> list[torch.Generator]:
    """Give a generator for each half of each window, seeded by its place in the recording.

    Overlapping windows thus get the same noise where they overlap, so they agree, and cross-fading loses no power.
    """
    keys = ([sampling.seed or 0, draw, item, number + half] for item, number in windows for half in (0, 1))
    return [torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0])) for key in keys]


def _noise(model: "EEG2MEGModel", channels: int, generators: list[torch.Generator]) -> Tensor:
    shape = (channels, model.config.window_length // 2)
    return torch.stack([torch.randn(shape, generator=generator) for generator in generators]).to(model.device)


def _join(halves: Tensor) -> Tensor:
    return rearrange(halves, "(window half) size time -> window size (half time)", half=2)
