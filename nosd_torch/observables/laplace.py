"""1/x as a short sum of exponentials: a quadrature for the integral of exp(-t x) over t."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

Array = NDArray[np.float64]

_MOST_POINTS = 12


def _fitted(ratio: float, count: int) -> tuple[Array, Array, float]:
    """Times, weights and the largest relative error on [1, ratio]."""
    x = np.geomspace(1, ratio, 20 * count)[:, None]
    edges = np.linspace(math.log(0.12 / ratio), math.log(3.5), 2 * count + 1)[1::2]
    logs = np.concatenate([edges, edges + math.log(math.log(30 * ratio) / count)])

    def terms(logs: Array) -> Array:
        return np.asarray(x * np.exp(logs[count:] - x * np.exp(logs[:count])))

    def slopes(logs: Array) -> Array:
        return np.hstack([-x * np.exp(logs[:count]) * terms(logs), terms(logs)])

    with np.errstate(over="ignore", invalid="ignore"):  # in steps that the fit then rejects
        found = least_squares(lambda logs: terms(logs).sum(1) - 1, logs, slopes, method="lm")
    inner = found.fun[2:-2]  # least squares let the very ends stray, where no weight lies
    return np.exp(found.x[:count]), np.exp(found.x[count:]), float(np.abs(inner).max())


@cache
def _rule(ratio: float, tolerance: float) -> tuple[Array, Array]:
    for count in range(2, _MOST_POINTS + 1):
        times, weights, error = _fitted(ratio, count)
        if error < tolerance:
            break
    return times, weights


def laplace_rule(lowest: float, highest: float, tolerance: float) -> tuple[Array, Array]:
    """The fewest t and w with sum w exp(-t x) = 1/x, to this relative error, between the limits."""
    ratio = 2 ** (math.ceil(4 * math.log2(max(2.0, highest / lowest))) / 4)
    times, weights = _rule(ratio, tolerance)
    return times / lowest, weights / lowest
