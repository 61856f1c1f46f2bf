"""A spectrum: which rough state to solve next, and which level to spend the time on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Standing(NamedTuple):
    """A level's estimate so far."""

    energy: float
    error_bar: float


@dataclass(frozen=True)
class LevelPolicy:
    """Seeds come from a small configuration interaction, whose errors are measured as it goes.

    Attributes:
        seed_margin: A seed may fall by this much more than any seed of its spin has so far.
        multiple_margin: A multiple excitation relaxes more, and may fall by this much further.
        represented: A seed with more than this weight in the solved states needs no run of its own.
        same_level: Seeds within this energy of each other are degenerate.
        spin_margin: A sector is projected on its total spin if a seed of another spin, which
            nothing else keeps out, lies less than this above the highest seed that may be needed.
        order_share: Error bars are wide, and partly cancel between states. Two levels count as in
            the right order once they are this share of their summed error bars apart.
        narrowing: A state is refined until its error bar has fallen to this share.
    """

    seed_margin: float = 0.02
    multiple_margin: float = 0.1
    represented: float = 0.45
    same_level: float = 2e-5
    spin_margin: float = 0.1
    order_share: float = 0.5
    narrowing: float = 0.35

    def lowest_possible(self, energy: float, multiple_share: float, fall: float) -> float:
        """How low a seed may end, if those solved so far have fallen by at most `fall`."""
        return energy - fall - self.seed_margin - self.multiple_margin * multiple_share

    def are_in_doubt(self, lower: Standing, upper: Standing) -> bool:
        """Whether two levels might be the other way round."""
        return upper.energy - lower.energy < self.order_share * (lower.error_bar + upper.error_bar)

    def contenders(self, levels: Sequence[Standing], count: int) -> list[int]:
        """Of levels by rising energy: the lowest `count`, and any that might replace the last."""
        if not count or not levels:
            return []
        last = levels[:count][-1]
        return [k for k, x in enumerate(levels) if k < count or self.are_in_doubt(last, x)]

    def state_accuracy(self, of_difference: float) -> float:
        """The error bar that each of two states needs."""
        return of_difference / math.sqrt(2)

    def next_goal(self, error_bar: float, final: float) -> float:
        """The error bar at which a state hands the time on. A small remainder is done at once."""
        goal = self.narrowing * error_bar
        return final if goal < final / math.sqrt(self.narrowing) else goal
