"""The exact energy with its error bar, from the energies and corrections of a growing sum.

As in selected CI, the energy is followed along a line to the point where the second-order
correction vanishes. The error bar adds up the evidence against that line: its length, its bend,
the decay of the error with the number of determinants, and static correlation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

_ROUNDING = 1e-8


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


class Reached(NamedTuple):
    """The last energy that the steps reached with this many determinants."""

    n_dets: int
    energy: float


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


def _error_after(smaller: Point | Reached, larger: Point | Reached, power: float) -> float:
    """The larger sum's error, if the error falls as the size to minus this power."""
    gain = max(0.0, smaller.energy - larger.energy)
    return float(gain / ((larger.n_dets / smaller.n_dets) ** power - 1))


@dataclass(frozen=True)
class ErrorModel:
    """The constants of the extrapolation. docs/accuracy.md says on which systems they were set.

    A slope is that of the energy against the size of the correction.

    Attributes:
        least_ratio: A slope is taken between points whose corrections differ by at least this
            factor.
        usual_slope: The slope near equilibrium. It stands in until one has been measured.
        newest_weight: One slope is noisy, as the points are not converged. The newest has this
            weight, and the one before it the rest.
        unknown_bend: The change of slope that is assumed until two slopes have been seen.
        flattening: The correction's share of the error rises slowly as the sum grows, so the
            slope's excess over one is cut to this share.
        floor: The least error bar, in units of the correction.
        per_excess_slope: What each unit of excess slope adds to it.
        per_bend: What each unit of bend adds to it.
        per_unpaired: The Fock operator does not see static correlation. Each strongly unpaired
            electron widens the error bar by this share of the extrapolation.
        least_static: Two measured slopes show whether static correlation bends the line. Its part
            of the error bar is then at most this share of the extrapolation, plus the term of
            `per_unpaired_on_line`.
        per_unpaired_on_line: For each unpaired electron, this share of the line's own error bar.
        slowest_decay: That part is also capped by the error that would remain if it fell as the
            size to minus this power.
        paired: Natural occupations within this of 0 or 2 count as paired.
        near_exact: Within microhartrees of the exact state, the correction's share drifts unseen
            and can exceed one. So the whole extrapolation is doubted, up to this energy.
        bracket_powers: The error falls as a power of the size between these two. That brackets
            it without the correction.
        largest_shortfall: A small system ends on its exact state, far quicker than any power. So
            the bracket adds at most this many times the extrapolation.
        least_kept_power: The power of the decay is nearly steady within a run. Between the largest
            sizes it is taken to be at least this share of that between the smaller ones.
        steepest_decay: And to be at most this.
        least_narrowed: The decay never narrows an error bar below this share of the state's error.
    """

    least_ratio: float = 1.5
    usual_slope: float = 1.3
    newest_weight: float = 2 / 3
    unknown_bend: float = 0.6
    flattening: float = 0.85
    floor: float = 0.05
    per_excess_slope: float = 0.25
    per_bend: float = 0.5
    per_unpaired: float = 0.2
    least_static: float = 0.05
    per_unpaired_on_line: float = 0.1
    slowest_decay: float = 0.2
    paired: float = 0.1
    near_exact: float = 1e-6
    bracket_powers: tuple[float, float] = (2.0, 0.4)
    largest_shortfall: float = 2.0
    least_kept_power: float = 0.6
    steepest_decay: float = 3.0
    least_narrowed: float = 0.4

    def unpaired(self, occupations: Sequence[float], excess_spin: int) -> float:
        """The strongly unpaired electrons, beyond the |n_up - n_down| of any determinant."""
        excess = sum(max(0.0, min(n, 2 - n) - self.paired) for n in occupations)
        return max(0.0, excess / (1 - self.paired) - excess_spin)

    def _slopes(self, points: Sequence[Point]) -> list[float]:
        """The slopes between the points, from the last one backwards."""
        slopes = []
        near = points[-1]
        for far in reversed(points[:-1]):
            if -far.second_order > -self.least_ratio * near.second_order + _ROUNDING:
                slopes.append((far.energy - near.energy) / (near.second_order - far.second_order))
                near = far
        return slopes

    def _error_by_decay(self, points: Sequence[Point], power: float) -> float | None:
        """The last point's error, if the last doubling's gain follows this power of the size."""
        last = points[-1]
        half = next((x for x in reversed(points) if 2 * x.n_dets <= last.n_dets + 1), last)
        return None if half.n_dets == last.n_dets else _error_after(half, last, power)

    def _outside_decay(self, points: Sequence[Point], length: float) -> float:
        """How far an extrapolation lies outside what the gain of the last doubling implies."""
        least, most = (self._error_by_decay(points, power) for power in self.bracket_powers)
        if least is None or most is None:
            return 0.0
        return max(0.0, min(least - length, self.largest_shortfall * length), length - most)

    def _static(self, points: Sequence[Point], length: float, line: float) -> float:
        """The error bar's part for static correlation, given the part `line` for all the rest."""
        unpaired = points[-1].unpaired
        limits = [self.per_unpaired * unpaired * length]
        if len(self._slopes(points)) > 1:
            limits.append(self.least_static * length + self.per_unpaired_on_line * unpaired * line)
        if largest_error := self._error_by_decay(points, self.slowest_decay):
            limits.append(max(length, largest_error - length))
        return min(limits)

    def estimate(self, points: Sequence[Point]) -> EnergyEstimate:
        """The estimate from at least one usable point, in rising order of quality."""
        if not all(point.is_usable for point in points):
            raise ValueError(f"No estimate can rest on these points: {points}")
        last = points[-1]
        slopes = self._slopes(points)
        if len(slopes) > 1:
            slope = self.newest_weight * slopes[0] + (1 - self.newest_weight) * slopes[1]
            bend = abs(slopes[0] - slopes[1])
        else:
            slope = slopes[0] if slopes else self.usual_slope
            bend = self.unknown_bend
        size = -last.second_order
        length = size * (1 + self.flattening * max(0.0, slope - 1))
        # A slope below one does not shorten the extrapolation, so all that it lacks is in doubt.
        by_slope = max(self.per_excess_slope * (slope - 1), 1 - slope)
        line = size * math.hypot(self.floor + by_slope, self.per_bend * bend)
        # The energy rises from one point to the next if small sums mix with a lower-lying spin.
        rise = max([0.0, *(b.energy - a.energy for a, b in pairwise(points[-3:]))])
        doubt = self._outside_decay(points, length) + rise + min(length, self.near_exact)
        static = self._static(points, length, line + doubt)
        return EnergyEstimate(last.energy - length, line + doubt + static + _ROUNDING)

    def bounded_by(self, points: Sequence[Point], n_dets: int, energy: float) -> EnergyEstimate:
        """The estimate in the light of a later state, whose correction was not measured.

        The exact energy lies below that state, by at least what the larger of `bracket_powers`
        leaves. If the estimate does not, it is moved there, and its error bar grows by as much.
        """
        found = self.estimate(points)
        least_error = 0.0
        # Between closer sizes, most of the gain comes from the steps.
        if n_dets >= self.least_ratio * points[-1].n_dets:
            later = Reached(n_dets, energy)
            least_error = _error_after(points[-1], later, max(self.bracket_powers))
        shift = found.energy - (energy - least_error)
        if shift < _ROUNDING:
            return found
        return EnergyEstimate(found.energy - shift, found.uncertainty + shift)

    def _decay_range(
        self, first: Point, descent: Sequence[Reached], lowest: float
    ) -> tuple[float, float]:
        """Where the last doubling puts the exact energy, which is known to be above `lowest`."""
        halves = [x for x in descent if 2 * x.n_dets <= descent[-1].n_dets + 1]
        if not halves or halves[-1].n_dets <= first.n_dets:
            return -math.inf, math.inf
        half, last = halves[-1], descent[-1]
        if not first.energy > half.energy >= last.energy > lowest:
            return -math.inf, math.inf
        # The lowest possible exact energy gives the slowest decay so far.
        fall = (first.energy - lowest) / (half.energy - lowest)
        earlier = math.log(fall) / math.log(half.n_dets / first.n_dets)
        slowest = max(self.slowest_decay, self.least_kept_power * earlier)
        most, least = (_error_after(half, last, x) for x in (slowest, self.steepest_decay))
        return last.energy - most, last.energy - least

    def narrowed(
        self, found: EnergyEstimate, first: Point, descent: Sequence[Reached]
    ) -> EnergyEstimate:
        """The part of an error bar that the energies of larger, unmeasured sums leave possible.

        `descent` has the sizes in rising order, and ends with the final state. That size may have
        been cut short, or have left a plateau, so the doubling that ends before it counts too.
        """
        final = descent[-1]
        lowest = found.energy - found.uncertainty
        ranges = [self._decay_range(first, x, lowest) for x in (descent[:-1], descent)]
        lowest = max(lowest, min(low for low, _ in ranges))
        # The top is left to the later energies alone. If they barely met the error bar, the common
        # part would be narrow just because one of the two is wrong.
        highest = min(final.energy, max(high for _, high in ranges))
        if lowest >= min(highest, found.energy + found.uncertainty):  # the two conflict
            return found
        # The range reaches far below the likely energy, so the estimate moves down only as far as
        # the top of the range.
        centre = max((lowest + highest) / 2, min(found.energy, highest))
        width = max(centre - lowest, self.least_narrowed * (final.energy - centre))
        return EnergyEstimate(centre, width) if width < found.uncertainty - _ROUNDING else found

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
