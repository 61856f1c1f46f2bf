"""The exact energy with its error bar, from the energies and corrections of a growing sum.

The energy is followed along a line to zero correction, as in selected CI. The bar adds up the
evidence against that line: its length, its bend, the decay with N, and static correlation.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from nosd_torch.observables.variance import Extrapolation
from nosd_torch.strategy import constants

_ROUNDING = 1e-8


class Point(NamedTuple):
    """One state on the way. `unpaired` counts the electrons of static correlation."""

    n_dets: int
    energy: float
    second_order: float
    unpaired: float


def _slopes(points: Sequence[Point]) -> list[float]:
    """Of the energy against the size of the correction, from the last point backwards."""
    slopes, near = [], points[-1]
    for far in reversed(points[:-1]):
        if -far.second_order > -constants.LEVER * near.second_order + _ROUNDING:
            slopes.append((far.energy - near.energy) / (near.second_order - far.second_order))
            near = far
    return slopes


def _outside_decay(points: Sequence[Point], length: float) -> float:
    """How far an extrapolation lies outside what the gain of the last doubling implies."""
    last = points[-1]
    half = next((x for x in reversed(points) if 2 * x.n_dets <= last.n_dets + 1), last)
    if half.n_dets == last.n_dets:
        return 0.0
    gain, growth = max(0.0, half.energy - last.energy), last.n_dets / half.n_dets
    least, most = (gain / (growth**power - 1) for power in constants.DECAY_POWERS)
    # A small system ends on its exact state, far quicker than any power.
    return max(0.0, min(least - length, 2 * length), length - most)


def _disorder(points: Sequence[Point]) -> float:
    """How far the energy rose on the way up, as when poor states mix with a lower-lying spin."""
    return max([0.0, *(b.energy - a.energy for a, b in pairwise(points[-3:]))])


def estimate(points: Sequence[Point]) -> Extrapolation:
    """From at least one point, in rising order of quality."""
    last, slopes = points[-1], _slopes(points)
    size, slope = -last.second_order, slopes[0] if slopes else constants.USUAL_SLOPE
    bend = abs(slopes[0] - slopes[1]) if len(slopes) > 1 else constants.UNKNOWN_BEND
    if len(slopes) > 1:  # one slope is noisy, as the points are not converged
        slope = (2 * slopes[0] + slopes[1]) / 3
    length = size * (1 + constants.FLATTENING * max(0.0, slope - 1))
    line = size * math.hypot(
        constants.BAR_FLOOR + constants.BAR_EXCESS * abs(slope - 1), constants.BAR_BEND * bend
    )
    static = constants.BAR_STATIC * last.unpaired * length
    doubt = _outside_decay(points, length) + _disorder(points)
    doubt += min(length, constants.BAR_NEAR_EXACT)
    return Extrapolation(last.energy - length, line + static + doubt + _ROUNDING)


def is_accurate(
    points: Sequence[Point],
    accuracy: float | None,
    state_accuracy: float | None,
    scale: float = 1.0,
) -> bool:
    """Whether the estimate and the state are as accurate as asked, with errors times `scale`."""
    found = estimate(points)
    errors = found.uncertainty, points[-1].energy - found.energy + found.uncertainty
    return all(
        limit is None or scale * x <= limit
        for x, limit in zip(errors, (accuracy, state_accuracy), strict=True)
    )


def error_left(points: Sequence[Point], energy: float) -> float:
    """The share of the last point's error that a state of this energy still has."""
    exact = estimate(points).energy
    return (energy - exact) / max(_ROUNDING, points[-1].energy - exact)
