"""The exact energy with its error bar, from the energies and corrections of a growing sum.

As in selected CI, the energy is followed along a line to the point where the second-order
correction vanishes. The error bar is a share of that extrapolation. The share grows with a slope
far from one, with a bend in the line, and with static correlation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

_ROUNDING = 1e-8
_LEAST_BAR = 5e-8  # hartree; the steps do not settle an energy more finely
_LEAST_RATIO = 1.5  # a slope is taken between points whose errors differ by at least this factor
_LEAST_SLOPE = 0.3  # a smaller one only shows that the steps have stalled
_SLOWEST_DECAY = 0.3  # the error falls at least as the size to minus this power
_STANDARD_ERRORS = 2.0  # of a sampled correction, which the error bar covers


class Point(NamedTuple):
    """One state on the way. `unpaired` counts the electrons of static correlation."""

    n_dets: int
    energy: float
    second_order: float
    unpaired: float
    noise: float = 0.0  # the standard error of a sampled correction

    @property
    def is_usable(self) -> bool:
        """Whether all its numbers are finite, and the correction does not raise the energy."""
        return all(map(math.isfinite, self)) and self.second_order <= 0


class EnergyEstimate(NamedTuple):
    """The exact energy as far as the points can tell, and the half-width of its error bar."""

    energy: float
    uncertainty: float

    def meets(
        self, bound: float, accuracy: float | None, state_accuracy: float | None, scale: float = 1.0
    ) -> bool:
        """Whether this and a state of energy `bound` are accurate enough, with errors * `scale`."""
        errors = self.uncertainty, bound - self.energy + self.uncertainty
        return all(
            limit is None or scale * error <= limit
            for error, limit in zip(errors, (accuracy, state_accuracy), strict=True)
        )


class Trend(NamedTuple):
    """What the model knows of the points. The fit passes arrays in place of the numbers.

    Attributes:
        n_slopes: How many slopes of the energy against the correction are known, up to two.
        slope: That at the last point, or 1.
        bend: The logarithm of the factor by which it differs from earlier slopes, or 0. That is
            the mean for the point before, and for the one where its line begins.
        unpaired: As in the last point.
        noise: The relative standard error of the extrapolation, from sampled corrections.
        rise: The most by which the energy or the correction has lately grown, as a share of the
            extrapolation. That happens on a plateau, or if small sums mix with a lower spin.
    """

    n_slopes: int
    slope: float
    bend: float
    unpaired: float
    noise: float
    rise: float


def _least_fall(smaller: int, larger: int) -> float:
    """The least factor by which the error falls between these sizes."""
    return float((larger / smaller) ** _SLOWEST_DECAY)


def _slope(points: Sequence[Point]) -> tuple[float, float, int]:
    """The slope at the last of two or more points, its relative noise, and where its line begins.

    The correction hardly sees errors in the coupling of local spins, and may even grow while the
    energy falls. The sizes then say by how much the error has fallen.
    """
    *earlier, last = points
    size = _ROUNDING - last.second_order
    falls = [max(-x.second_order / size, _least_fall(x.n_dets, last.n_dets)) for x in earlier]
    start = max((k for k, fall in enumerate(falls) if fall > _LEAST_RATIO), default=0)
    far, span = earlier[start], size * (falls[start] - 1)
    slope = max(_LEAST_SLOPE, (far.energy - last.energy) / span)
    return slope, math.hypot(falls[start] * last.noise, far.noise) / span, start


def trend(points: Sequence[Point]) -> Trend:
    """The trend of points in rising order of size."""
    last = points[-1]
    size = _ROUNDING - last.second_order
    if len(points) == 1:
        return Trend(0, 1.0, 0.0, last.unpaired, last.noise / size, 0.0)
    slope, noise, start = _slope(points)
    before = [_slope(points[: k + 1])[0] for k in (start, len(points) - 2) if k]
    bend = fmean([abs(math.log(slope / x)) for x in before] or [0.0])
    rises = (
        max(0.0, (b.energy - a.energy) / slope, a.second_order - b.second_order)
        for a, b in pairwise(points[-3:])
    )
    return Trend(min(len(points) - 1, 2), slope, bend, last.unpaired, noise, max(rises) / size)


@dataclass(frozen=True)
class ErrorModel:
    """The constants of the extrapolation, as `python -m experiments.error_model` fits them.

    Attributes:
        usual_slope: It stands in until a slope is known.
        power: The line flattens as the sum grows, so a state's error over the size of its
            correction is the slope to this power.
        per_steepness: The relative error bar for each unit by which the slope differs from one.
        per_bend: The same for each unit of bend.
        single_point: The relative error bar of a single point without static correlation. It grows
            as the square root of one plus the unpaired electrons.
        per_slope: Each known slope multiplies that part by this factor.
    """

    usual_slope: float = 1.52
    power: float = 0.874
    per_steepness: float = 0.23
    per_bend: float = 2.49
    single_point: float = 2.64
    per_slope: float = 0.13

    def ratio_and_share(self, seen: Trend) -> tuple[float, float]:
        """The state's error over the size of its correction, and the relative error bar of that."""
        slope = seen.slope * self.usual_slope ** (seen.n_slopes == 0)
        parts = (
            self.per_steepness * (slope - 1),
            self.per_bend * seen.bend,
            self.single_point * self.per_slope**seen.n_slopes * (1 + seen.unpaired) ** 0.5,
            _STANDARD_ERRORS * self.power * seen.noise,
        )
        return slope**self.power, sum(x**2 for x in parts) ** 0.5 + seen.rise

    def estimate(self, points: Sequence[Point]) -> EnergyEstimate:
        """The estimate from at least one usable point, in rising order of size."""
        if not all(point.is_usable for point in points):
            raise ValueError(f"No estimate can rest on these points: {points}")
        ratio, share = self.ratio_and_share(trend(points))
        length = -ratio * points[-1].second_order
        return EnergyEstimate(points[-1].energy - length, share * length + _LEAST_BAR)

    def bounded_by(self, points: Sequence[Point], n_dets: int, energy: float) -> EnergyEstimate:
        """The estimate in the light of a later state, whose correction was not measured.

        The exact energy lies below that state. If the sum has grown, it also lies above what the
        slowest decay of the error would leave. The error bar is cut to that range.
        """
        found, last = self.estimate(points), points[-1]
        if energy > found.energy + found.uncertainty or energy > last.energy - _ROUNDING:
            return found
        depth = max(found.uncertainty, energy - found.energy + found.uncertainty)
        # Between closer sizes, most of the gain comes from the steps.
        if n_dets >= _LEAST_RATIO * last.n_dets:
            deepest = (last.energy - energy) / (_least_fall(last.n_dets, n_dets) - 1)
            if energy < found.energy:  # the line has failed
                depth = deepest
            elif deepest > energy - found.energy:  # or else the steps are on a plateau
                depth = min(depth, deepest)
        return EnergyEstimate(energy - depth / 2, depth / 2)

    def is_accurate(
        self,
        points: Sequence[Point],
        accuracy: float | None,
        state_accuracy: float | None,
        scale: float = 1.0,
    ) -> bool:
        """Whether the estimate and the state are as accurate as asked, with errors * `scale`."""
        return self.estimate(points).meets(points[-1].energy, accuracy, state_accuracy, scale)

    def error_left(self, points: Sequence[Point], energy: float) -> float:
        """The share of the last point's error that a state of this energy still has."""
        estimate = self.estimate(points).energy
        return (energy - estimate) / max(_ROUNDING, points[-1].energy - estimate)
