"""Which arrangement of a cluster's local spins a run follows.

Among large local spins, the steps do not turn one arrangement into another. Neither the mean field
nor a short run ranks close ones, so rivals grow beside the leader, and are compared at equal sizes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from nosd_torch.solver.policies.decision import Decision

Curve = dict[int, float]  # the energy with which each size ended


class Lag(NamedTuple):
    """How far a rival lies above the leader at one size, and how much of that it may make up."""

    energy: float
    reach: float

    @property
    def allowance(self) -> float:
        """How far below the leader the rival may end."""
        return max(0.0, self.reach - self.energy)


def _energy_at(curve: Curve, n_dets: float) -> float:
    """The energy at a size within the curve, which is taken as linear in the size's logarithm."""
    smaller = max(x for x in curve if x <= n_dets)
    larger = min(x for x in curve if x >= n_dets)
    share = math.log(n_dets / smaller) / math.log(larger / smaller) if larger > smaller else 0.0
    return curve[smaller] + share * (curve[larger] - curve[smaller])


@dataclass(frozen=True)
class RacePolicy:
    """The rules of the race.

    Attributes:
        window: Arrangements whose mean field lies within this of the lowest one get a short run.
        reach: A rival may make up this share of what the last doubling of the size has gained.
        clear_lead: A rival that leads by this share of its reach is grown to the leader's size.
        size_share: Other rivals keep to this share of that size, and so cost little.
        same_state: A rival with this squared overlap with the leader has become the same state.
        candidate_time: The short runs end once this share of a time limit has passed.
        race_time: Rivals rest after this share, as none could overtake the leader in what is left.
    """

    window: float = 0.03
    reach: float = 1.0
    clear_lead: float = 0.25
    size_share: float = 0.35
    same_state: float = 0.5
    candidate_time: float = 0.25
    race_time: float = 0.5

    def size_of_rivals(self, leader: int, allowance: float, uncertainty: float) -> float:
        """They keep up with the leader while they add more to its error bar than it has itself."""
        return leader if allowance > uncertainty else self.size_share * leader

    def lag(self, rival: Curve, leader: Curve, missing: float | None = None) -> Lag | None:
        """The lag at the rival's last size, if the leader has had that.

        If the leader has had no other size, the reach is what its estimate says it is `missing`.
        """
        if not (rival and leader and min(leader) <= max(rival) <= max(leader)):
            return None
        size = max(rival)
        if len(leader) == 1:
            return None if missing is None else Lag(rival[size] - leader[size], missing)
        smaller = max(min(leader), size / 2)
        larger = min(max(leader), 2 * smaller)
        gain = _energy_at(leader, smaller) - _energy_at(leader, larger)
        reach = self.reach * max(0.0, gain) / math.log2(larger / smaller)
        return Lag(rival[size] - _energy_at(leader, size), reach)

    def is_finishing(self, leader: Curve, above_target: float) -> bool:
        """Whether the leader is within a doubling of the run's target, so no rival can be first."""
        size = max(leader, default=0)
        return size >= 2 * min(leader, default=1) and (
            above_target < _energy_at(leader, size / 2) - leader[size]
        )

    def drops_out(self, lag: Lag) -> Decision[bool]:
        """Whether a rival cannot close its lag."""
        reason = f"it trails by {1e3 * lag.energy:.2g} mHa, and may make up {1e3 * lag.reach:.2g}"
        return Decision(lag.energy >= lag.reach, reason)

    def leads(self, lag: Lag) -> bool:
        """Whether a rival is ahead by more than equally good runs scatter."""
        return lag.energy < -self.clear_lead * lag.reach
