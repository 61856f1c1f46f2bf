"""CASSCF: when the sum grows, and when the orbitals have settled.

Rounds of steps on the state alternate with rotations of the orbitals. The orbitals depend only
weakly on the size of the sum, so it stays small until they have nearly settled.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from nosd_torch.solver.policies.decision import Decision

OrbitalAction = Literal["rotate", "grow", "settle", "run out of time", "give up"]


class Rotations(NamedTuple):
    """What the rotations of the orbitals have gained."""

    number: int
    last_gain: float
    gain_at_size: float  # of all rotations since the sum last grew
    growth_gain: float  # of that growth, or infinity before the first
    may_grow: bool
    is_late: bool = False  # whether the orbitals have had their share of the time
    was_cut_short: bool = False  # whether that share ended the last steps, so they prove nothing
    gradient_norm: float = 0.0  # before the last rotation
    idle: int = 0  # the rotations since the energy or the gradient last fell
    lag: float = -math.inf  # the energy before the last rotation, less one that is to be beaten


@dataclass(frozen=True)
class OrbitalPolicy:
    """The constants of the orbital optimisation.

    Attributes:
        steps: The state takes at most this many steps between two rotations.
        steps_after_growth: And this many at the start, and after it has grown.
        state_share: Its steps end early once they gain less than this share of the last rotation.
        least_tolerance: The orbitals' tolerance is that of the state, but not below this.
        accuracy_share: Nor is it below this share of an accuracy that was asked for.
        first_growth: The sum first grows once a rotation gains less than this.
        growth_share: It grows again once a rotation gains less than this share of the last growth.
        factor: It grows by this factor.
        insensitive: It is large enough once a growth has moved the orbitals' energy by less than
            this many tolerances.
        stuck: The orbitals have not settled while their squared gradient is above this many
            tolerances. A rotation that gains nothing has then failed.
        gradient_norm: Nor have they while its norm is above this, whatever the tolerance.
        time_share: The rounds end after this share of a time limit. The rest goes to the state.
        patience: They are given up after this many rotations in a row that have neither lowered
            the energy by a tolerance nor halved the gradient.
        least_lead: Other d orbitals replace the chosen ones only if they gain more than this.
        hope: They are given up once they lag by this many times the gain of their last rotation.
    """

    steps: int = 12
    steps_after_growth: int = 30
    state_share: float = 1.0
    least_tolerance: float = 1e-7
    accuracy_share: float = 0.01
    first_growth: float = 5e-4
    growth_share: float = 0.01
    factor: int = 2
    insensitive: float = 30.0
    stuck: float = 100.0
    gradient_norm: float = math.inf
    time_share: float = 0.7
    patience: int = 20
    least_lead: float = 1e-3
    hope: float = 10.0

    def tolerance(self, of_state: float, accuracy: float | None) -> float:
        """The gain of a rotation below which the orbitals have settled."""
        return max(of_state, self.least_tolerance, self.accuracy_share * (accuracy or 0))

    def at_first(self, has_grown: bool) -> Rotations:
        """Before any rotation. A resumed sum that has grown need not grow again to prove itself."""
        growth_gain = self.first_growth / self.growth_share if has_grown else math.inf
        return Rotations(0, math.inf, 0.0, growth_gain, may_grow=True)

    def decide(self, seen: Rotations, tolerance: float) -> Decision[OrbitalAction]:
        """What follows a rotation."""
        finding = f"a rotation gained {1e3 * seen.last_gain:.2g} mHa"
        is_steep = seen.gradient_norm > min(self.gradient_norm, math.sqrt(self.stuck * tolerance))
        if seen.lag > self.hope * seen.last_gain:
            return Decision("give up", f"drops orbitals that lag by {1e3 * seen.lag:.2g} mHa")
        if seen.last_gain == 0 and is_steep:
            return Decision("give up", "has to keep its orbitals, as no rotation lowers the energy")
        negligible = self.insensitive * tolerance
        has_grown = math.isfinite(seen.growth_gain)
        is_large_enough = not seen.may_grow or (
            has_grown and min(seen.gain_at_size, seen.growth_gain) < negligible
        )
        is_still = seen.last_gain < tolerance and not (is_steep or seen.was_cut_short)
        if is_large_enough and is_still:
            return Decision("settle", f"keeps its orbitals, as {finding}")
        if seen.is_late or seen.was_cut_short:
            return Decision("run out of time", f"has to keep its orbitals, although {finding}")
        if seen.idle >= self.patience:
            return Decision("give up", f"keeps its orbitals, as {seen.idle} rotations led nowhere")
        threshold = min(self.first_growth, self.growth_share * seen.growth_gain)
        if not is_large_enough and seen.last_gain < max(tolerance, threshold):
            return Decision("grow", f"grows its sum, as {finding}")
        return Decision("rotate", f"goes on with the orbitals, as {finding}")
