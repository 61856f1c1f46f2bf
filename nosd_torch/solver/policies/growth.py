"""How many determinants: start where a step is cheap, and grow when that gains more a second."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nosd_torch.errors import InputError
from nosd_torch.solver.policies.decision import Decision


class Pace(NamedTuple):
    """The steps at the present size."""

    energies: Sequence[float]
    energy_before: float  # where the size before ended, or infinity at the first size
    cost_ratio: float  # what a step at the next size would cost, over one at this size
    has_stalled: bool  # whether the last steps gained next to nothing
    is_complete: bool  # whether the sum has about as many parameters as its sector has states
    estimates: bool  # whether the run measures the second-order correction as it grows
    above_target: float = math.inf  # how far the energy lies above the one at which the run ends


class Room(NamedTuple):
    """What limits the next growth."""

    last_gain: float  # what the present size has gained over the one before
    tolerance: float
    open_ended: bool  # whether the run was given no size and no rule for stopping
    fits_in_memory: bool


@dataclass(frozen=True)
class GrowthPolicy:
    """Costs are counted and not timed, so that a seed gives the same steps on a busy machine.

    Attributes:
        factor: The factor by which a sum grows. Doubling is about as quick, but leaves larger sums.
        first_sizes: A run starts with the most determinants in this range whose step is cheap.
        cheap_step: A step is cheap up to this many times the overhead that every step has.
        ignored_first_steps: The first steps undo the random start, and say nothing about growth.
        pace_steps: The gain of a step varies widely, so the pace is the mean over this many.
        patience: A run that estimates its error stays this much longer at each size, since a
            measurement of the correction costs some thirty steps.
        long_stay: Beyond this many steps at one size, a smaller drop in the gain of a step is
            enough for a growth. On a plateau the steps gain little but steadily, and would
            otherwise never seem to slow down.
        steps_to_target: A growth, and the costlier final energy after it, take as long as about
            this many steps. A sum that is due to reach the run's target within them keeps its size
            and its projection.
        stall: A gain below this many times the tolerance counts as none.
        least_gain: A run that nothing else stops grows no further once a growth gains less than
            this.
    """

    factor: float = 1.5
    first_sizes: tuple[int, int] = (2, 12)
    cheap_step: float = 2.0
    ignored_first_steps: int = 10
    pace_steps: int = 4
    patience: float = 2.0
    long_stay: int = 25
    steps_to_target: int = 10
    stall: float = 10.0
    least_gain: float = 5e-5

    def __post_init__(self) -> None:
        if not 1 < self.factor < math.inf:
            raise InputError(f"A sum grows by a finite factor above 1, not {self.factor!r}.")

    def next_size(self, n_dets: int) -> int:
        """The size after one growth."""
        return math.ceil(self.factor * n_dets)

    def first_size(self, overheads: Callable[[int], float]) -> Decision[int]:
        """Decide from the cost of a step at each size, in units of a step's overhead."""
        least, most = self.first_sizes
        for size in range(most, least, -1):
            if overheads(size) < self.cheap_step:
                return Decision(size, f"starts with {size} determinants, which keep a step cheap")
        return Decision(least, f"starts with {least} determinants, as no step here is cheap")

    def may_grow(self, room: Room) -> Decision[bool]:
        """Whether another growth is possible and worth trying."""
        if not room.last_gain > (
            self.least_gain if room.open_ended else self.stall * room.tolerance
        ):
            gain = 1e3 * room.last_gain
            return Decision(False, f"keeps its size, as the last growth gained {gain:.2g} mHa")
        if not room.fits_in_memory:
            return Decision(False, "keeps its size, as a larger sum would not fit in memory")
        return Decision(True, "may grow")

    def has_slowed(self, pace: Pace) -> Decision[bool]:
        """Whether a larger sum should gain more a second than this one still does.

        The next size inherits what is left to gain. So it is expected to gain as much a step as
        this size has on average, at `cost_ratio` times the cost.
        """
        if pace.has_stalled:
            return Decision(True, "the steps had stalled")
        if pace.is_complete and not pace.estimates:
            return Decision(False, "the sum can already describe any state of its sector")
        if math.isinf(pace.energy_before):
            energies = pace.energies[self.ignored_first_steps :]
        else:
            energies = [pace.energy_before, *pace.energies]
        steps = len(energies) - 1
        if steps < 2 * self.pace_steps:
            return Decision(False, "this size has taken too few steps to judge")
        recent = (energies[-1 - self.pace_steps] - energies[-1]) / self.pace_steps
        # The rough energy of a step may lie below the target before the exact one does.
        if abs(pace.above_target) < self.steps_to_target * recent:
            return Decision(False, "a few more steps should reach the target")
        mean = (energies[0] - energies[-1]) / steps
        ratio = pace.cost_ratio * self.patience if pace.estimates else pace.cost_ratio
        ratio **= min(1.0, self.long_stay / steps) ** 2
        return Decision(
            recent < mean / ratio,
            f"a step gained {1e3 * recent:.2g} mHa, against {1e3 * mean:.2g} on average",
        )
