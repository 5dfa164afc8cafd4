"""A feed-forward network as plain arrays, so that it runs and is stored without torch."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from perish_env.common.compiled import Reals

# A network is a list of layers, each a name and its arguments. The names are part of the file format.
Layers = list[list[Any]]
_OPERATIONS: dict[str, Callable[..., Reals]] = {
    "linear": lambda x, weight, bias: x @ weight + bias,
    "standardise": lambda x, mean, deviation: (x - mean) / deviation,
    "clip": np.clip,
    "tanh": np.tanh,
    "sigmoid": special.expit,
    "leaky_relu": lambda x, slope: np.where(x > 0, x, slope * x),
    "elu": lambda x, alpha: np.where(x > 0, x, alpha * np.expm1(np.minimum(x, 0))),
    "silu": lambda x: x * special.expit(x),
    "gelu": lambda x: x * special.ndtr(x),
}
_ROWS_AT_ONCE = 4096


def forward(layers: Layers, inputs: np.ndarray) -> Reals:
    """The outputs for rows of inputs. Double precision keeps an order from depending on its batch."""
    outputs = []
    for first in range(0, max(len(inputs), 1), _ROWS_AT_ONCE):
        values = inputs[first : first + _ROWS_AT_ONCE].astype(float)
        for name, *arguments in layers:
            values = _OPERATIONS[name](values, *arguments)
        outputs.append(values)
    return np.concatenate(outputs)


def check(layers: Layers, inputs: int, outputs: int) -> None:
    """Refuse layers that do not lead from ``inputs`` numbers to ``outputs`` finite ones."""
    counts = {"clip": 2, "tanh": 0, "sigmoid": 0}  # NumPy would take a further argument as a place to write.
    if any(len(arguments) != counts.get(name, len(arguments)) for name, *arguments in layers):
        raise ValueError("a layer of the network has the wrong number of arguments")
    result = forward(layers, np.zeros((2, inputs)))
    if result.shape != (2, outputs) or not np.isfinite(result).all():
        raise ValueError(f"the network must give {outputs} finite outputs: it has diverged, or is for another problem")
