"""The value network: two hidden layers of squareplus units, and Adam, in plain NumPy."""

import math
from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals, jit_loop

WIDTH = 64
_ROWS_AT_ONCE = 512  # Keeps a layer in the processor's cache.
_LARGEST_ERROR = 1.0  # In mean absolute errors: rare, far states must not take over.
_MOMENTUM = 0.9
_MEMORY = 0.99


@jit_loop
def _activate(values: np.ndarray, biases: np.ndarray, kinds: Integers) -> None:
    """z ← z + √(z² + 1), in place, after adding each row's kind of bias. It is smooth, and needs no exponential."""
    one = values.dtype.type(1)
    for row in range(len(values)):
        row_values = values[row]
        bias = biases[kinds[row]]
        for unit in range(row_values.size):
            total = row_values[unit] + bias[unit]
            row_values[unit] = total + np.sqrt(total * total + one)


@jit_loop
def _through_activation(gradients: np.ndarray, outputs: np.ndarray) -> None:
    """Multiply by the slope of the activation, which is 2y²/(y² + 1) at the output y."""
    flat = gradients.ravel()
    flat_outputs = outputs.ravel()
    one = outputs.dtype.type(1)
    for index in range(flat.size):
        square = flat_outputs[index] * flat_outputs[index]
        flat[index] *= (square + square) / (square + one)


class Network(NamedTuple):
    """V for states in grid steps, up to a constant for each day. The first layer has a bias for each day."""

    first: np.ndarray
    day_biases: np.ndarray
    second: np.ndarray
    biases: np.ndarray
    last: np.ndarray

    def hidden(self, inputs: np.ndarray, days: Integers) -> tuple[np.ndarray, np.ndarray]:
        """Both layers' outputs."""
        lower = inputs @ self.first
        _activate(lower, self.day_biases, days)
        upper = lower @ self.second
        _activate(upper, self.biases, np.zeros(len(days), np.int64))
        return lower, upper

    def values(self, states: np.ndarray, days: Integers) -> Reals:
        """V of each row."""
        inputs = states.astype(self.first.dtype)
        values = np.empty(len(states))
        for first in range(0, len(states), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            values[rows] = self.hidden(inputs[rows], days[rows])[1] @ self.last
        return values


class NetworkTrainer:
    """A network under training. It sees scaled features, which ``network`` folds into its first layer.

    Args:
        to_features: The matrix from a state to its scaled features.
        day_features: For each day, what is added to those, and then the day's own features.
        generator: Draws the first weights and the batches.
    """

    def __init__(self, to_features: Reals, day_features: Reals, generator: np.random.Generator) -> None:
        self._day_features = day_features.astype(np.float32)
        self._generator = generator
        inputs = day_features.shape[1]
        self._to_features = np.pad(to_features, ((0, 0), (0, inputs - to_features.shape[1]))).astype(np.float32)
        self._shapes = [(inputs, WIDTH), (1, WIDTH), (WIDTH, WIDTH), (1, WIDTH), (WIDTH,)]
        spreads = [0.5 / math.sqrt(inputs), 0.5, 0.5 / math.sqrt(WIDTH), 0.0, 0.0]
        drawn = [
            generator.normal(0, spread, shape).ravel() for spread, shape in zip(spreads, self._shapes, strict=True)
        ]
        self.weights = np.concatenate(drawn).astype(np.float32)
        self._gradient, self._momentum, self._squares = np.zeros((3, self.weights.size), np.float32)
        self._layers = self._as_layers(self.weights)
        self._gradients = self._as_layers(self._gradient)
        self._steps = 0
        self.scale = 1.0

    def _as_layers(self, flat: np.ndarray) -> Network:
        parts = np.split(flat, np.cumsum([math.prod(shape) for shape in self._shapes])[:-1])
        return Network(*(part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)))

    def network(self, weights: np.ndarray | None = None) -> Network:
        """The network on plain states, with the present weights or others."""
        layers = self._as_layers(self.weights.copy() if weights is None else weights)
        day_biases = self._day_features @ layers.first + layers.day_biases
        return Network(
            self._to_features @ layers.first, day_biases, layers.second, layers.biases, layers.last * self.scale
        )

    def rescale(self, scale: float) -> None:
        """Measure values in units of ``scale`` from now on. The network stays the same function."""
        self._layers.last[:] *= self.scale / scale
        self.scale = scale

    def train(self, states: Integers, days: Integers, targets: Reals, steps: int, batch: int, rate: float) -> None:
        """Take Adam steps towards ``targets``, which count only up to a constant for each day."""
        inputs = states.astype(np.float32) @ self._to_features + self._day_features[days]
        targets = (targets / self.scale).astype(np.float32)
        nowhere = np.zeros(batch, np.int64)
        for rows in self._generator.integers(len(states), size=(steps, batch)):
            seen = inputs[rows]
            lower, upper = self._layers.hidden(seen, nowhere)
            errors = centred(upper @ self._layers.last - targets[rows], days[rows])
            limit = _LARGEST_ERROR * np.abs(errors).mean()
            # Clipping moves each day's mean. Left so, it would push that day's free constant on without end.
            slopes = centred(np.clip(errors, -limit, limit) / (limit + 1e-12), days[rows])
            self._backward(seen, lower, upper, slopes.astype(np.float32))
            self._steps += 1
            _adam(self.weights, self._gradient, self._momentum, self._squares, rate, self._steps)

    def _backward(self, inputs: np.ndarray, lower: np.ndarray, upper: np.ndarray, errors: np.ndarray) -> None:
        layers = self._layers
        gradients = self._gradients
        ones = np.ones(len(errors), np.float32)
        gradients.last[:] = errors @ upper
        above = errors[:, None] * layers.last
        _through_activation(above, upper)
        gradients.second[:] = lower.T @ above
        gradients.biases[:] = ones @ above
        below = above @ layers.second.T
        _through_activation(below, lower)
        gradients.first[:] = inputs.T @ below
        gradients.day_biases[:] = ones @ below


def centred(values: np.ndarray, days: Integers) -> Reals:
    """Less the mean of the values on the same day."""
    return np.asarray(values - (np.bincount(days, values) / np.maximum(np.bincount(days), 1))[days])


@jit_loop
def _adam(
    weights: np.ndarray, gradient: np.ndarray, momentum: np.ndarray, squares: np.ndarray, rate: float, step: int
) -> None:
    rate *= math.sqrt(1 - _MEMORY**step) / (1 - _MOMENTUM**step)
    for index in range(weights.size):
        momentum[index] += (1 - _MOMENTUM) * (gradient[index] - momentum[index])
        squares[index] += (1 - _MEMORY) * (gradient[index] ** 2 - squares[index])
        weights[index] -= rate * momentum[index] / (math.sqrt(squares[index]) + 1e-8)
