"""1/x as a short sum of exponentials: a quadrature for the integral of exp(-t x) over t."""

import math
from functools import cache

import numpy as np
from scipy.optimize import least_squares

from nosd_torch.system.types import Array

_MOST_POINTS = 12
_SAMPLES_PER_POINT = 20

_FIRST_TIMES = (0.12, 3.5)
"""The fit starts from times that are spaced evenly in their logarithm, between these two numbers
divided by the largest and the smallest x."""

_RULES_PER_OCTAVE = 4
"""The range of x is rounded up to this grid, so that a few cached rules serve all states."""


def _fitted(ratio: float, count: int) -> tuple[Array, Array, float]:
    """Times, weights and the largest relative error on [1, ratio]."""
    x = np.geomspace(1, ratio, _SAMPLES_PER_POINT * count)[:, None]
    shortest, longest = _FIRST_TIMES
    log_times = np.linspace(math.log(shortest / ratio), math.log(longest), 2 * count + 1)[1::2]
    spacing = math.log(30 * ratio) / count  # about that of the logarithms, and dt = t d(log t)
    logs = np.concatenate([log_times, log_times + math.log(spacing)])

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
    octaves = math.log2(max(2.0, highest / lowest))
    ratio = 2 ** (math.ceil(_RULES_PER_OCTAVE * octaves) / _RULES_PER_OCTAVE)
    times, weights = _rule(ratio, tolerance)
    return times / lowest, weights / lowest
