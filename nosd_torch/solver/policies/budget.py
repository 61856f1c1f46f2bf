"""How a run with a time limit shares its seconds between steps, corrections and its end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from nosd_torch.solver.policies.decision import Decision


class Costs(NamedTuple):
    """The predicted seconds of each piece of work at one size."""

    step: float
    evaluation: float  # the final energy in double precision
    correction: float  # zero if the run makes no estimate
    measured_size: int = 0  # of the state, or of the shrunk copy that the correction is for


class Account(NamedTuple):
    """The seconds of one root."""

    total: float
    left: float
    spent_on_corrections: float
    now: Costs
    after_growth: Costs
    has_points: bool


@dataclass(frozen=True)
class BudgetPolicy:
    """The state keeps growing to the end, and is measured there if that is affordable.

    Attributes:
        correction_share: The share of the time that the last measurement of the correction may
            take. Those on the way may take half as much together.
        first_point_share: The first measurement may take this larger share, as there is no estimate
            without it.
        first_point_margin: A first measurement that exceeds `correction_share` is made while this
            many times its predicted time is left, since that prediction is rough.
        negligible_seconds: A first measurement of fewer seconds than this is made under any limit.
        overrun_share: A last measurement may be due to end this share of the time after the limit.
        steps_after_growth: A growth pays only if this many steps can follow it.
        steps_in_comparison: Comparing a growth with projected steps takes as long as about this
            many unprojected steps of the larger sum.
        grows_unmeasured: Whether the sum may grow to a size whose correction there is no time for.
    """

    correction_share: float = 0.22
    first_point_share: float = 0.5
    first_point_margin: float = 2.0
    negligible_seconds: float = 2.0
    overrun_share: float = 0.03
    steps_after_growth: int = 7
    steps_in_comparison: int = 50
    grows_unmeasured: bool = True

    def first_measured_size(self, n_dets: int, total: float, cost: Callable[[int], float]) -> int:
        """The size at which to measure a first point: the state's own, or a shrunk copy's.

        `cost` gives the seconds of a measurement at each size, and `total` is the root's time.
        """
        allowed = max(self.negligible_seconds, self.correction_share * total)
        return next((size for size in range(n_dets, 1, -1) if cost(size) <= allowed), 1)

    def can_afford_correction(self, account: Account) -> bool:
        """Whether a measurement fits into the correction's share and into the time left."""
        now = account.now
        allowed = self.correction_share * account.total
        if not account.has_points:  # any time that was spent went into points that were discarded
            allowed = self.first_point_share * account.total - account.spent_on_corrections
        # The steps end between two of them, and so up to one step after they should.
        left = account.left + now.step + self.overrun_share * account.total - now.evaluation
        is_negligible = not account.has_points and now.correction <= self.negligible_seconds
        return is_negligible or now.correction <= min(allowed, left)

    def measures(
        self,
        account: Account,
        requested: Decision[bool],
        may_end: bool,
        is_growing: bool,
        may_project: bool = False,
    ) -> Decision[bool]:
        """Overrule the correction policy where the time forbids a measurement, or calls for one.

        `may_end` says that the measurement is expected to end the run. `may_project` says that the
        state may soon be projected on total spin, which would make its points useless.
        """
        now = account.now
        allowance = self.correction_share * account.total
        if now.correction + now.evaluation > account.left:
            return Decision(False, "has no time left for the correction")
        on_the_way = (
            allowance / 2 - account.spent_on_corrections if account.has_points else allowance
        )
        if requested.action and (may_end or now.correction <= on_the_way):
            return requested
        if not may_project and self.can_afford_correction(account):
            if is_growing and account.after_growth.correction > allowance:
                return Decision(
                    True, "measures the correction, as a larger sum would take too long"
                )
            is_late = account.left < self.first_point_margin * now.correction + now.evaluation
            if is_late and now.correction > max(allowance, self.negligible_seconds):
                return Decision(True, "measures a first correction, while there is time to spare")
        return Decision(False, "saves the correction's time for a larger sum")

    def has_time_to_grow(self, account: Account) -> Decision[bool]:
        """Whether a larger sum could take enough steps before the run must end."""
        later = account.after_growth
        needed = self.steps_after_growth * later.step + later.evaluation
        if later.correction <= self.correction_share * account.total or not self.grows_unmeasured:
            needed += later.correction
        if needed > account.left:
            return Decision(False, f"keeps its size, as a larger sum would need {needed:.3g} s")
        return Decision(True, "has time to grow")

    def has_time_to_compare(self, account: Account) -> bool:
        """Whether a sum that projects late can weigh projected steps before the run must end."""
        later = account.after_growth
        return self.steps_in_comparison * later.step + later.evaluation < account.left

    def reserve(self, account: Account) -> float:
        """The seconds before the limit at which the steps must end."""
        now = account.now
        correction = now.correction if self.can_afford_correction(account) else 0.0
        return now.step / 2 + now.evaluation + correction
