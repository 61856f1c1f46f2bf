"""Keeps one root within its share of a time limit, by the budget policy."""

import math
import time

from nosd_torch.kernels.workers import agree
from nosd_torch.solver.policies.budget import Account, Costs
from nosd_torch.solver.policies.decision import Decision
from nosd_torch.solver.strategy.estimator import ErrorEstimator
from nosd_torch.solver.strategy.forecast import Forecast
from nosd_torch.solver.strategy.search import Search

_FREE = Costs(0.0, 0.0, 0.0)


class Timekeeper:
    """The account of one root. Without a time limit, everything counts as free.

    All ranks must call its methods together. They then hold the account of rank 0.

    Args:
        search: The root's steps.
        estimator: The root's error estimator.
        seconds: The root's share of the time limit, from now on.
    """

    def __init__(self, search: Search, estimator: ErrorEstimator, seconds: float) -> None:
        self._search = search
        self._estimator = estimator
        self._total = seconds
        self._deadline = time.monotonic() + seconds
        self._spent_on_corrections = 0.0
        self._forecast = Forecast(
            search.task, sum(x.n_dets for x in search.below), len(search.below)
        )
        self.account = Account(math.inf, math.inf, 0.0, _FREE, _FREE, has_points=False)
        self._update()

    @property
    def spare(self) -> float:
        """The seconds for further steps, beside those that the root needs in order to end."""
        return self.account.left - self._search.task.policies.budget.reserve(self.account)

    def has_time_to_grow(self) -> Decision[bool]:
        """Whether a larger sum could take enough steps."""
        return self._search.task.policies.budget.has_time_to_grow(self.account)

    def _correction(self, n_dets: int) -> float:
        estimator = self._estimator
        if not estimator.task.options.estimates:
            return 0.0
        return self._forecast.correction(estimator.measured, n_dets, bool(estimator.points))

    def _costs(self, n_dets: int, measured_size: int) -> Costs:
        search = self._search
        return Costs(
            self._forecast.step(search.stage, n_dets),
            self._forecast.evaluation(search.psi, n_dets),
            self._correction(measured_size),
            measured_size,
        )

    def _update(self) -> None:
        if math.isinf(self._total):
            return
        size = self._search.psi.n_dets
        later = self._search.largest_size or self._search.task.policies.growth.next_size(size)
        measured = size
        if not self._estimator.points:
            budget = self._search.task.policies.budget
            measured = budget.first_measured_size(size, self._total, self._correction)
        account = Account(
            self._total,
            self._deadline - time.monotonic(),
            self._spent_on_corrections,
            self._costs(size, measured),
            self._costs(later, later),
            bool(self._estimator.points),
        )
        self.account = agree(account)

    def follow(self, search: Search, estimator: ErrorEstimator) -> None:
        """Take stock after other work, which may have replaced the root. All ranks must call it."""
        self._search, self._estimator = search, estimator
        self._update()

    def after_step(self, seconds: float) -> None:
        """Book a step. All ranks must call this together."""
        if math.isfinite(self._total):
            self._forecast.time_step(self._search.stage, seconds)
            self._update()

    def after_correction(self, seconds: float) -> None:
        """Book a measurement of the correction. All ranks must call this together."""
        if math.isfinite(self._total):
            self._spent_on_corrections += seconds
            self._forecast.time_correction(
                self._estimator.measured,
                self.account.now.measured_size,
                seconds,
                self.account.has_points,
            )
            self._update()
