"""Whether to project on total spin, and how finely.

A state moves along a projection schedule: the spin flip or nothing, then a short filter of two or
three rotation angles, and at last the exact quadrature. Its spin contamination is the share of it
that the exact quadrature would remove.

A sum with many coupled open shells may instead project late: it grows without any spin rotation,
and only its result is projected. That lowers its energy by the recoupling energy, which changes
little as the sum grows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

from nosd_torch.solver.policies.decision import Decision

SpinAction = Literal["project", "compare", "try late", "wait", "settle"]


class Contamination(NamedTuple):
    """What was seen when the steps slowed down."""

    share: float
    will_grow: bool
    was_compared: bool  # whether growth has already won a comparison with this projection


class Gain(NamedTuple):
    """What a change gained within a comparison, and by what factor it raised the cost of a step."""

    energy: float
    cost_ratio: float


class Lateness(NamedTuple):
    """What was seen when the steps of a sum that projects late slowed down."""

    recouplings: Sequence[float]  # the recoupling energy at each size so far
    growth: Gain  # of the last growth, in the energy of the projected state
    cost_ratio: float  # of a projected step
    share_gained: float | None  # of the recoupling, by the projected steps of the last comparison
    will_grow: bool
    lacks_time: bool  # whether only the time limit keeps it from growing


@dataclass(frozen=True)
class SpinPolicy:
    """Projection costs several times the spin flip, and pays where many shells are open.

    Attributes:
        some_contamination: With less, projection has not been seen to beat growth by much.
            Molecules near equilibrium stay below it, and keep their plain unrestricted form.
        large_contamination: With more, the state has the wrong spin, which growth does not mend.
        many_open_pairs: From this many in the mean field, a run projects from the start. A spin
            penalty would close the pairs, into minima 70 mHa too high on an iron-sulfur cluster.
        comparison_steps: The steps in which growth and projection show what they gain. A size
            lasts about as long.
        projection_bonus: A state that was shaped without the projection shows only part of its gain
            in those steps, so that gain is multiplied by this.
        filter_cost: The filter is used if it costs less than this share of the exact quadrature.
        least_angle_share: A state of very many open shells is too contaminated for the filter, but
            nearly orthogonal to its images at large angles. The steps leave out the angles that
            have less than this share in a bound on the matrix elements.
        largest_change: They do so only if that changes the squared norm by less than this share.
        least_late_gain: Unprojected steps cost a quarter as much or less. They are chosen if a
            growth gains at least this share with them of what it gains with projected steps.
        steps_between_checks: A small sum's recoupling energy is measured this often.
        shares_gained: Projected steps on a sum that has grown without them gain a share of its
            recoupling energy. It is taken as the second value until it has been measured, and
            never as less than the first. That only says when a comparison is worth its cost.
        largest_waste: Where the recoupling energy falls, growth is spent on what the projection
            gives anyway. The steps are projected once it has twice in a row fallen by this share
            of what a growth gains.
    """

    some_contamination: float = 1.5e-3
    large_contamination: float = 0.05
    many_open_pairs: int = 3
    comparison_steps: int = 10
    projection_bonus: float = 1.5
    filter_cost: float = 0.8
    least_angle_share: float = 1e-3
    largest_change: float = 1e-4
    least_late_gain: float = 0.5
    steps_between_checks: int = 4
    shares_gained: tuple[float, float] = (0.05, 0.15)
    largest_waste: float = 0.4

    def projects_from_start(self, open_pairs: int, is_complete: bool) -> Decision[bool]:
        """Decide from the open pairs of the broken-symmetry mean field.

        `is_complete` says that a small unprojected sum could describe any state anyway.
        """
        if open_pairs < self.many_open_pairs or is_complete:
            return Decision(False, "starts without a projection on total spin")
        return Decision(
            True,
            f"projects on total spin from the start, as the mean field has {open_pairs} open pairs",
        )

    def after_slowing(self, seen: Contamination) -> Decision[SpinAction]:
        """Project more finely, compare that with growth, wait, or settle on this projection."""
        finding = f"{100 * seen.share:.3g} % of the state had another spin"
        if seen.share > self.large_contamination:
            return Decision("project", finding)
        if not seen.will_grow or seen.share < self.some_contamination:
            return Decision("settle", f"keeps its projection for good, as only {finding}")
        if seen.was_compared:
            return Decision("wait", f"keeps its projection for now; {finding}")
        return Decision("compare", f"compares growth with a finer projection, as {finding}")

    def late_wins(self, projected: float, late: float) -> Decision[bool]:
        """The verdict on what a growth has gained with projected steps, and with unprojected."""
        return Decision(
            late > self.least_late_gain * projected,
            f"a growth gained {1e3 * late:.2g} mHa with unprojected steps, and "
            f"{1e3 * projected:.2g} with projected ones",
        )

    def while_late(self, seen: Lateness) -> Decision[SpinAction]:
        """Project the steps too, compare that with growth, or go on without."""
        recoupling = seen.recouplings[-1]
        finding = f"projecting its result gains {1e3 * recoupling:.3g} mHa"
        if not (seen.will_grow or seen.lacks_time):
            return Decision("project", "the unprojected sum grows no further")
        falls = [a - b for a, b in pairwise(seen.recouplings[-3:])]
        is_wasteful = len(falls) > 1 and min(falls) > self.largest_waste * seen.growth.energy
        if seen.will_grow and is_wasteful:
            return Decision("project", f"the recoupling energy fell by {1e3 * falls[-1]:.2g} mHa")
        least, usual = self.shares_gained
        share = usual if seen.share_gained is None else max(least, seen.share_gained)
        hope = Gain(share * abs(recoupling), seen.cost_ratio)
        if seen.will_grow and self.projection_wins(seen.growth, hope).action:
            return Decision("compare", f"compares growth with projected steps, as {finding}")
        return Decision("wait", f"goes on with unprojected steps; {finding}")

    def projection_wins(self, growth: Gain, projection: Gain) -> Decision[bool]:
        """The verdict of a comparison.

        The error falls as a power of the cost, so a gain counts against the logarithm of its
        cost ratio.
        """
        by_growth, by_projection = (x.energy / math.log(x.cost_ratio) for x in (growth, projection))
        return Decision(
            self.projection_bonus * by_projection > by_growth,
            f"projecting on total spin gained {1e3 * projection.energy:.2g} mHa, and growth "
            f"{1e3 * growth.energy:.2g}",
        )
