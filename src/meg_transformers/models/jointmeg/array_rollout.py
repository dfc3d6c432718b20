"""JointMEG's rollout on a CPU, a block of steps at a time.

Only the leading components need a loop over the steps, which runs on NumPy's arrays. The noise, the responses, the
other components and the mixing into channels are matrix products over a whole block.
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from meg_transformers.models.jointmeg.array_network import ArrayNetwork, as_array, softmax
from meg_transformers.models.jointmeg.network import LARGEST_LOG_SCALE, SIGNAL_GAIN, SIZE_LIMITS
from meg_transformers.models.jointmeg.regimes import LARGEST_SHIFT, Regimes

if TYPE_CHECKING:
    from meg_transformers.models.jointmeg.rollout import JointState

_FILTERED_AT_ONCE = 32  # steps


class ArrayRollout:
    """Takes over from a `JointState` of one subject at the start of a stride, and draws what that would have drawn."""

    def __init__(self, state: "JointState") -> None:
        model, core, regimes, subject = state.model, state.core, state.regimes, state.subjects[:1]
        self.state, self.time, self.stride = state, state.time, state.stride
        self.count, self.leading, self.lags = regimes.count, regimes.leading, regimes.lags
        self.order, self.var_order, coupled = model.config.ar_order, core.var_order, core.cross_weights.shape[-1]
        self.looped = looped = max(coupled, self.leading)
        weights, colouring = core.weights[subject][0], core.cholesky[subject][0].T

        cross = torch.zeros(self.var_order, looped, looped)
        cross[:, :coupled, :coupled] = core.cross_weights[subject].view(self.var_order, coupled, -1)
        self.own_weights, self.cross_weights = as_array(weights[:, :looped]), as_array(cross.flatten(0, 1))
        self.colouring = as_array(colouring[: self.leading, :looped])
        self.rest_colouring, self.other_colouring = colouring[self.leading : looped, :looped], colouring[:, looped:]
        self.filter, self.patterns = as_array(_block_filter(weights[:, looped:])), as_array(state.patterns)
        self.projection, self.shifting = map(as_array, _narrow_projection(regimes))
        self.whiteners, self.factors = as_array(regimes.whiteners.mT), regimes.whiteners.inverse().flatten(0, 1).T
        self.volumes, self.spread = as_array(state.volumes.double()), as_array(model.spread[: self.leading])
        head = state.network.scaling_head
        self.scaling = as_array(head.weight.view(2, 2, -1).mT.flatten(1).T), as_array(head.bias)
        switches = any(each.any() for each in state.network.switching_head.parameters())
        self.network = ArrayNetwork(state.network, regimes.log_transitions, state.cache) if switches else None

        self.past = as_array(state.history[..., :looped])
        self.other_past = as_array(state.history[..., looped:].permute(2, 1, 0))
        # A row of probabilities is followed by its running sums, from which a regime is drawn.
        self.cumulating = np.hstack([np.eye(self.count), np.tri(self.count).T])
        self.prior, self.moves = (as_array(each) @ self.cumulating for each in (state.prior, state.moves))
        self.sizes, self.scales = as_array(state.sizes[:, 0].mT), as_array(state.log_scales[:, 0].exp())

    def __call__(self, normals: Tensor) -> Tensor:
        """Turn normals `(steps, batch, channels + 1)` for whole strides into samples `(batch, channels, steps)`."""
        (steps, batch, _), leading, looped = normals.shape, self.leading, self.looped
        evoked, stimuli = self.state.stimuli_from(self.time, steps + self.stride)
        if self.network is not None:
            self.network.plan(stimuli, self.time // self.stride)
        white, components = normals.numpy()[..., : len(self.patterns)], evoked[:, :steps].numpy()
        rest = white[..., leading:]
        rest_powers = np.vecdot(rest, rest).reshape(-1, self.stride, batch).mean(1) / max(1, rest.shape[-1])
        first, white[..., :leading], rest_scales = self._loop(
            noise=_product(white[..., :leading], self.factors.numpy()).reshape(steps, -1, leading),
            choices=torch.special.ndtr(normals[..., -1:]).double().numpy(),
            rest_noise=_product(rest[..., : looped - leading], self.rest_colouring.numpy()),
            rest_powers=rest_powers,
            evoked=components[..., :leading],
        )
        rest *= rest_scales.repeat(self.stride, 0)
        errors = self.other_colouring.numpy().T @ white.reshape(steps * batch, -1).T
        others = self._filtered(errors.reshape(-1, steps, batch)).T
        components[..., :looped] += first
        components[..., looped:] += others
        if (modulation := self.state.modulation) is not None:
            ongoing = np.concatenate([first, others[..., : max(0, modulation.count - looped)]], -1)
            components[..., : modulation.count] += modulation(torch.from_numpy(ongoing)).numpy()
        samples = torch.from_numpy(_product(evoked.numpy(), self.patterns))  # `components` is a view of it
        return samples[:, :steps].add_(self.state.offset[0]).mT

    def _filtered(self, errors: np.ndarray) -> np.ndarray:
        """Drive the components that follow only their own past by errors `(components, steps, batch)`."""
        steps, line = errors.shape[1], np.concatenate([self.other_past, errors], 1)
        for start in range(0, steps, _FILTERED_AT_ONCE):
            size = min(_FILTERED_AT_ONCE, steps - start)
            window = line[:, start : start + self.order + size]
            window[:, self.order :] = self.filter[:, :size, : self.order + size] @ window
        self.other_past = line[:, steps:]
        return line[:, self.order :]

    def _loop(
        self,
        noise: np.ndarray,
        choices: np.ndarray,
        rest_noise: np.ndarray,
        rest_powers: np.ndarray,
        evoked: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Step the leading components.

        Args:
            noise: Every regime's, `(steps, batch × regimes, leading)`.
            choices: The uniform draws that choose among them, `(steps, batch, 1)`.
            rest_noise: What the other whitened errors add at scale 1, `(steps, batch, looped)`.
            rest_powers: The mean squares of those, `(strides, batch)`.
            evoked: `(batch, steps, leading)`.

        Returns:
            The components `(batch, steps, looped)`, the whitened errors `(steps, batch, leading)`, and the scale of the
            other errors `(strides, batch, 1)`.
        """
        steps, batch, count, leading = len(noise), len(self.past), self.count, self.leading
        order, stride, empty = self.order, self.stride, partial(np.empty, dtype=np.float32)
        line = np.concatenate([self.past, empty((batch, steps, self.looped))], 1)
        # The regimes read fewer components, which are contiguous in a copy.
        narrow, white = line[..., :leading].copy(), empty((steps, batch, leading))
        rest_scales, shifts = empty((len(rest_powers), batch, 1)), empty((stride, batch, count, leading))
        distances, mean, prior = empty((stride, count, batch)), empty((batch, self.looped)), self.prior
        # Slicing costs as much as the arithmetic, so every view is made beforehand.
        by_step = zip(
            _windows(line, order, order, steps),
            _windows(line, order, self.var_order, steps).reshape(steps, batch, -1),
            _windows(narrow, order, self.lags, steps).reshape(steps, batch, -1),
            *(each[:, order:].swapaxes(0, 1) for each in (line, narrow)),
            *(noise, choices, white),
            strict=True,
        )
        by_place = [
            *zip(
                shifts.reshape(stride, batch, -1),
                shifts.reshape(stride, -1, leading),
                shifts.swapaxes(1, 2),
                strict=True,
            )
        ]
        first, probabilities, sums, total = mean[:, :leading], prior[..., :count], prior[:, 0, count:], prior[..., -1:]
        rows, (low, high) = count * np.arange(batch), np.array([[-LARGEST_SHIFT], [LARGEST_SHIFT]], np.float32)
        for position, start in enumerate(range(0, steps, stride)):
            scale, rest_scales[position] = self.scales[:, :1], self.scales[:, 1:]
            precision = -0.5 / np.square(scale, dtype=np.float64)
            extras = rest_noise[start : start + stride] * self.scales[:, 1:]
            for place, (shift, by_row, by_regime) in enumerate(by_place):
                past, recent, inputs, sample, narrow_sample, draws, choice, drawn = next(by_step)
                np.einsum("btc,tc->bc", past, self.own_weights, out=mean)
                mean += recent.dot(self.cross_weights)
                np.concatenate((inputs @ self.projection, first), 1).dot(self.shifting, shift)
                np.maximum(np.minimum(shift, high, out=shift), low, out=shift)

                chosen = (sums >= choice).argmax(1) + rows
                np.add(draws.take(chosen, 0) * scale, by_row.take(chosen, 0), drawn)
                mean += drawn.dot(self.colouring)
                sample[:] = np.add(mean, extras[place], mean)
                narrow_sample[:] = first

                errors = (drawn - by_regime) @ self.whiteners
                # The regime that was drawn fits well, so in double precision these need no shift and no floor.
                evidence = np.exp(np.vecdot(errors, errors, distances[place]).T * precision + self.volumes)
                if place == stride - 1:
                    signal = narrow[:, order + start : order + start + stride] + evoked[:, start : start + stride]
                    self._observe(distances, shifts, rest_powers[position], signal)
                np.matmul(probabilities * evidence[:, None], self.moves, prior)
                np.divide(prior, total.copy(), prior)
        self.past = line[:, steps:]
        return line[:, order:], white, rest_scales

    def _observe(self, distances: np.ndarray, shifts: np.ndarray, rest_power: np.ndarray, signal: np.ndarray) -> None:
        """Set the next stride's scales and moves, as `JointMEGModel.observe` and the network do."""
        self.time += self.stride
        batch, count, size = len(signal), self.count, self.stride * self.leading
        observed = np.empty((batch, 2 + 2 * count + size), np.float32)
        np.add.reduce(np.minimum.reduce(distances, 1), out=observed[:, 0])
        observed[:, 1] = rest_power * np.square(self.scales[:, 1]) * size
        np.add.reduce(np.vecdot(shifts, shifts), out=observed[:, 2 : 2 + count])
        sizes = observed[:, : 2 + count]
        np.log(np.maximum(np.minimum(sizes / size, SIZE_LIMITS[1]), SIZE_LIMITS[0]), sizes)
        self.sizes[:, :-1], self.sizes[:, -1] = self.sizes[:, 1:], sizes[:, :2]
        weight, bias = self.scaling
        self.scales = np.exp(LARGEST_LOG_SCALE * np.tanh(self.sizes.reshape(batch, -1).dot(weight) + bias))
        if self.network is not None:
            observed[:, 2 + count : -size] = np.add.reduce(softmax(self.volumes - 0.5 * distances.mT)) / self.stride
            np.multiply(np.arcsinh(signal / self.spread).reshape(batch, -1), SIGNAL_GAIN, observed[:, -size:])
            self.moves = self.network(observed, self.time // self.stride) @ self.cumulating


def _narrow_projection(regimes: Regimes) -> tuple[Tensor, Tensor]:
    """Return the map from the latest samples to the few directions that the regimes read, and the one on to the shifts.

    The second also takes the core's forecast. Together they fit into the CPU's cache, which `projection` does not.
    """
    past, forecast = regimes.projection.double().split([regimes.lags * regimes.leading, regimes.leading])
    powers, axes = torch.linalg.eigh(past.T @ past)
    axes = axes[:, powers > 1e-12 * powers[-1]]
    return (past @ axes).float(), (torch.cat([axes.T, forecast]) @ regimes.weights.double()).float()


def _windows(line: np.ndarray, stop: int, length: int, steps: int) -> np.ndarray:
    """Return views `(steps, batch, length, n)` of `(batch, time, n)`, the first of which ends at `stop`."""
    return sliding_window_view(line[:, stop - length :], length, 1)[:, :steps].transpose(1, 0, 3, 2)


def _product(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply `(a, b, n)` by a matrix in one call."""
    return (values.reshape(len(values) * values.shape[1], -1) @ matrix).reshape(*values.shape[:2], -1)


def _block_filter(weights: Tensor) -> Tensor:
    """Return `(components, steps, order + steps)`: what the past and the coming errors add to each coming sample."""
    order, count = weights.shape
    rows = np.tile(np.eye(order + _FILTERED_AT_ONCE, dtype=np.float32), (count, 1, 1))
    for step in range(_FILTERED_AT_ONCE):
        rows[:, order + step, None] += weights.T.contiguous().numpy()[:, None] @ rows[:, step : step + order]
    return torch.from_numpy(rows[:, order:])
