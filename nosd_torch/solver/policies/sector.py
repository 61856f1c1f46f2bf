"""Which symmetry sector holds the state that the user means.

Where the mean field leaves doubt, a short run, the candidate, is made in each sector. The
candidates are compared in rounds of rising size, and those that clearly lose drop out.
"""

from dataclasses import dataclass
from typing import NamedTuple

from nosd_torch.solver.policies.decision import Decision


class Round(NamedTuple):
    """The size and the steps of the candidates in one round of the comparison."""

    n_dets: int
    steps: int
    missing_correlation: float  # what a candidate may still lack, over the correlation energy found


class LowConfigurations(NamedTuple):
    """What the determinants near the mean field's energy say about its sector."""

    reference_weight: float  # the share of the mean field that lies in its own sector
    higher_spin_gap: float  # how far the best determinant of a higher spin lies above the lowest
    other_sector_weight: float  # the largest share that a close determinant has in another sector


class Score(NamedTuple):
    """Where a candidate stands after a round."""

    energy: float
    pace: float  # what the last third of the round gained
    gain: float  # what the whole round gained: about as much as is still missing


@dataclass(frozen=True)
class SectorPolicy:
    """The rules of the sector search.

    Attributes:
        clear_gap: A mean field is beyond doubt if all determinants of other sectors lie this far
            above it, once relaxed. Correlation has not been seen to reverse a gap of this size.
        high_spin_gap: In doubt, a higher spin is a candidate unless it lies this far above.
        certain_weight: A determinant with more than this share in one sector belongs to it.
        some_weight: A determinant with less than this share in a sector is no start for it.
        rounds: Four determinants find about nine tenths of the correlation energy, and each
            doubling half of the rest. What they may still miss is given with a margin.
        full_rounds: After this many rounds, partners in one degenerate level end the comparison.
        many_images: Beyond this, as on lattices, and with spin rotations, rounds are half as large.
        pace_margin: A candidate may still gain this many times its pace.
        least_steps: From this many steps of a round on, a candidate of a higher spin stops as soon
            as it would drop out. Those of the state's own spin always take the whole round, since
            the right sector can linger at a saddle point, as a quartet of stretched CN does.
        time_share: Once this share of a time limit has passed, no further candidate is run.
        hopeless_share: A search whose first round could not end within `time_share` gives up after
            this share, and leaves the time to the leading sector.
        least_run: If fewer steps of a lattice's smallest sum fit into the time limit, a search
            would give up before its third candidate, so none is made. The group is then cut down
            until this many fit, which also leaves time to project on total spin.
        penalty: The multiple of S^2 that holds the candidates to the lowest spin. It outweighs the
            exchange splittings of molecules.
        weak_penalty_ratio: If a higher spin needs this many times that penalty, the candidates may
            have slipped into that spin.
        second_penalty: They are then run again, with this many times the penalty that is needed.
        spin_margin: The run's own penalty lifts a higher spin at least this far above its state.
        gain_scatter: Equally good candidates differ by up to this share of their last gain.
        higher_spin_credit: High spins converge sooner, so such a candidate is expected to gain only
            this share of its last gain.
        tie: Candidates closer than this have the same energy.
        same_energy: States closer than this are degenerate for the user, and get no warning.
        same_level: One-body levels closer than this form a shell.
        same_shells: Two candidates are partners in one degenerate level if the electrons in their
            shells agree this well.
        spin_tolerance: A final <S^2> further than this from a pure spin's is reported.
    """

    clear_gap: float = 0.07
    high_spin_gap: float = 0.2
    certain_weight: float = 0.9
    some_weight: float = 0.02
    rounds: tuple[Round, ...] = (
        Round(4, 12, 0.3),
        Round(4, 15, 0.15),
        Round(8, 30, 0.06),
        Round(16, 50, 0.03),
    )
    full_rounds: int = 3
    many_images: int = 128
    pace_margin: float = 3.0
    least_steps: int = 6
    time_share: float = 0.5
    hopeless_share: float = 0.15
    least_run: int = 250
    penalty: float = 0.1
    weak_penalty_ratio: float = 1.4
    second_penalty: float = 4.0
    spin_margin: float = 0.01
    gain_scatter: float = 0.25
    higher_spin_credit: float = 0.5
    tie: float = 1e-6
    same_energy: float = 2e-4
    same_level: float = 2e-3
    same_shells: float = 0.05
    spin_tolerance: float = 0.25

    def is_beyond_doubt(self, seen: LowConfigurations) -> Decision[bool]:
        """Whether the mean field's sector can be taken without a search."""
        if seen.reference_weight < self.certain_weight:
            return Decision(False, "compares sectors, as the mean field belongs to no single one")
        if seen.higher_spin_gap < self.clear_gap:
            return Decision(False, "compares sectors, as a higher spin lies close")
        if seen.other_sector_weight >= self.some_weight:
            return Decision(False, "compares sectors, as a determinant of another one lies close")
        return Decision(True, "takes the sector of the mean field, as no other lies close")

    def candidate_size(self, round_: Round, n_images: int, rotates_spin: bool) -> int:
        """The number of determinants in a round."""
        return round_.n_dets // 2 if n_images > self.many_images or rotates_spin else round_.n_dets

    def is_out_of_time(self, time_used: float, candidates_run: float) -> bool:
        """Decide from the share of the time limit that has passed, and of the candidates run."""
        if time_used > self.time_share:
            return True
        return time_used > max(self.hopeless_share, self.time_share * candidates_run)

    def drops_out(
        self, own: Score, best: float, mean_field: float, round_: Round
    ) -> Decision[bool]:
        """Whether neither a candidate's pace nor the missing correlation can close its lag."""
        lag = own.energy - best
        reach = (
            self.pace_margin * own.pace
            + round_.missing_correlation * abs(mean_field - best)
            + self.tie
        )
        return Decision(
            lag > reach, f"it trails by {1e3 * lag:.1f} mHa, and may make up {1e3 * reach:.1f}"
        )

    def is_tie(self, preferred: Score, best: Score, are_partners: bool) -> bool:
        """Whether a preferred sector does as well as the best, or is its degenerate partner."""
        lag = preferred.energy - best.energy
        return lag < self.tie or (are_partners and lag < self.gain_scatter * best.gain)

    def is_too_close(self, winner: Score, rival: Score) -> bool:
        """Whether the rival, which may still gain more than the winner, could end below it."""
        reach = max(rival.gain - winner.gain, 0) + self.gain_scatter * min(rival.gain, winner.gain)
        return reach - (rival.energy - winner.energy) > self.same_energy

    def penalty_against(self, lead: float, twice_m: int) -> Decision[float]:
        """The penalty that lifts a higher spin, which leads by this much, above spin |M|."""
        if lead <= -self.same_energy:
            return Decision(0.0, "needs no spin penalty, as no higher spin lies lower")
        step = twice_m + 2 if twice_m else 6  # in S^2; for M = 0 the spin flip removes the triplets
        penalty = 2 * (lead + self.spin_margin) / step
        return Decision(
            penalty, f"adds {penalty:.2g} S^2, as a higher spin leads by {1e3 * lead:.1f} mHa"
        )
