"""Spectra and spin ladders: which state to solve next, and where to spend the time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nosd_torch.solver.policies.decision import Decision
from nosd_torch.solver.policies.extrapolation import Point


class LevelEstimate(NamedTuple):
    """A level's estimate so far."""

    energy: float
    error_bar: float


class Goal(NamedTuple):
    """The error bar to aim at, and the factor by which it may be missed."""

    error_bar: float
    slack: float = 1.0

    def is_met_by(self, standing: LevelEstimate) -> bool:
        """Whether a level needs no more work for this goal."""
        return standing.error_bar <= self.slack * self.error_bar


@dataclass(frozen=True)
class LevelPolicy:
    """Seeds come from a small configuration interaction, whose errors are measured as it goes.

    Attributes:
        seed_margin: A seed may fall by this much more than any seed of its spin has so far.
        coupling_error: A covalent seed may do so only by this share of the span of the levels.
        multiple_margin: A multiple excitation relaxes more, and may fall by this much further.
        represented: A seed with more than this weight in the solved states needs no run of its own.
        same_level: Seeds within this energy of each other are degenerate.
        spin_margin: A sector is projected on its total spin if a seed of another spin, which
            nothing else keeps out, lies less than this above the highest seed that may be needed.
        axial_gap: In a linear molecule, Σ and Δ states share an abelian irrep. A mixture of the two
            takes fewer determinants than either, so the steps keep it if their seeds are closer
            than this. They are then told apart by a projection.
        order_share: Error bars are wide, and partly cancel between states. Two levels count as in
            the right order once they are this share of their summed error bars apart.
        narrowing: A state is refined until its error bar has fallen to this share.
        slack: Such a goal on the way may be missed by this factor, which saves a measurement.
    """

    seed_margin: float = 0.02
    coupling_error: float = 0.15
    multiple_margin: float = 0.1
    represented: float = 0.45
    same_level: float = 2e-5
    spin_margin: float = 0.1
    axial_gap: float = 0.06
    order_share: float = 0.5
    narrowing: float = 0.35
    slack: float = 1.6

    def lowest_possible(
        self, energy: float, multiple_share: float, fall: float, span: float
    ) -> float:
        """How low a seed may end, if those solved so far have fallen by at most `fall`."""
        margin = min(self.seed_margin, self.coupling_error * span)
        return energy - fall - margin - self.multiple_margin * multiple_share

    def are_in_doubt(self, lower: LevelEstimate, upper: LevelEstimate) -> bool:
        """Whether two levels might be the other way round."""
        return upper.energy - lower.energy < self.order_share * (lower.error_bar + upper.error_bar)

    def contenders(self, levels: Sequence[LevelEstimate], count: int) -> list[int]:
        """Of levels by rising energy: the lowest `count`, and any that might replace the last."""
        if not count or not levels:
            return []
        last = levels[:count][-1]
        return [k for k, x in enumerate(levels) if k < count or self.are_in_doubt(last, x)]

    def state_accuracy(self, of_difference: float) -> float:
        """The error bar that each of two states needs."""
        return of_difference / math.sqrt(2)

    def next_goal(self, error_bar: float, final: float) -> Goal:
        """The error bar at which a state hands the time on. A small remainder is done at once."""
        goal = self.narrowing * error_bar
        return Goal(final) if goal < final / math.sqrt(self.narrowing) else Goal(goal, self.slack)


class Climb(NamedTuple):
    """The last climb of a spin ladder."""

    n_dets: int
    seconds: float
    gain: float  # the most by which it lowered any rung's energy
    seconds_left: float


@dataclass(frozen=True)
class LadderPolicy:
    """All rungs of a ladder have one size, which grows from one climb to the next.

    Attributes:
        open_shell: A natural occupation further than this from 0 and 2 is that of an open shell.
        first_aligned_rung: From this many rungs above the lowest, one with all open shells parallel
            gets determinants of its own.
        first_size: The determinants of the first climb.
        first_steps: The steps before the first growth. A cluster's first state lingers on a
            plateau, and growing sooner nearly doubles the size that a given error needs.
        steps_from_neighbour: A rung that starts from the one below takes at most this many steps.
        late_steps: The steps of an unprojected sum after each growth.
        steps_from_late: The steps of a rung that starts from that sum. They change the gaps of
            [2Fe-2S] by 7 %, and further ones by little.
        lag: Unless its correction then is this many times that of the one below.
        growths: The least and the largest factor by which a climb exceeds the one before. The
            last climb within a time limit may exceed the largest by about half.
        time_share: A climb is planned to take this share of the time that is left, at most.
        start_gain: The first steps end sooner if five of them gain less than this.
        no_gain: A climb that gains less than this has converged.
    """

    open_shell: float = 0.2
    first_aligned_rung: int = 2
    first_size: int = 4
    first_steps: int = 100
    steps_from_neighbour: int = 24
    late_steps: int = 30
    steps_from_late: int = 10
    lag: float = 1.25
    growths: tuple[float, float] = (1.2, 2.0)
    time_share: float = 0.9
    start_gain: float = 1e-6
    no_gain: float = 1e-8

    def open_shells(self, occupations: Sequence[float]) -> int:
        """The number of open shells among these natural occupations."""
        return sum(self.open_shell < n < 2 - self.open_shell for n in occupations)

    def has_left_start(self, energies: Sequence[float], most_steps: int) -> bool:
        """Whether a first state, or an unprojected sum, has taken enough steps."""
        has_converged = len(energies) > 5 and energies[-6] - energies[-1] < self.start_gain
        return has_converged or len(energies) >= most_steps

    def late_wins(self, late: float, before: float) -> bool:
        """Whether a sum that grew without spin rotations projects below the last lowest rung."""
        return late < before

    def lags(self, below: Sequence[Point], own: Sequence[Point]) -> bool:
        """Whether a rung needs more steps to be as good as the one that it started from."""
        is_matched = bool(below and own) and below[-1].n_dets == own[-1].n_dets
        return (
            is_matched and -own[-1].second_order > self.no_gain - self.lag * below[-1].second_order
        )

    def is_worth_growing(self, last: Climb) -> bool:
        """Whether the last growth gained anything."""
        return last.gain > self.no_gain

    def next_size(self, last: Climb) -> Decision[int | None]:
        """The size of the next climb, or None. A climb's time grows as the square of its size."""
        least, largest = self.growths
        possible = math.sqrt(max(0.0, self.time_share * last.seconds_left / last.seconds))
        if possible < least:
            return Decision(None, "has no time to climb the ladder with larger sums")
        # If a doubling would leave too little time for a further climb, this one takes it all.
        is_last = possible**2 < largest**2 * (1 + least**2)
        n_dets = math.ceil(last.n_dets * (possible if is_last else largest))
        return Decision(n_dets, "climbs the ladder with larger sums")
