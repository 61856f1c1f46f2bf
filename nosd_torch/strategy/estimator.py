"""Keep a run's estimates up to date: when to measure, and how long that takes."""

import time
from collections.abc import Sequence

from nosd_torch.errors import warn
from nosd_torch.kernels.workers import agree
from nosd_torch.observables.variance import Extrapolation
from nosd_torch.strategy.constants import PACE_STEPS, POINT_SPACING
from nosd_torch.strategy.estimate import Point, error_left, estimate, is_accurate
from nosd_torch.strategy.ladder import with_point
from nosd_torch.strategy.search import Search
from nosd_torch.strategy.size import next_size
from nosd_torch.strategy.task import Task


class Gauge:
    """The points of each root. Without an accuracy to reach, it measures nothing."""

    def __init__(self, task: Task, points: Sequence[Sequence[Point]], projected: bool) -> None:
        self.task, self._projected = task, projected
        self.points = [list(x) for x in points] + [
            [] for _ in range(task.problem.roots - len(points))
        ]
        self._since = self._wait = 0  # steps since the last point, and before the next of its size
        self._seconds_a_square = 0.0

    def extrapolations(self) -> list[Extrapolation | None]:
        """For each root."""
        return [estimate(points) if points else None for points in self.points]

    def accurate(self, root: int) -> bool:
        """Whether a root has the accuracy that was asked for."""
        effort, points = self.task.effort, self.points[root]
        return (
            effort.estimates
            and bool(points)
            and is_accurate(points, effort.accuracy, effort.state_accuracy)
        )

    def fell_short(self) -> bool:
        """Whether any root lacks it."""
        return self.task.effort.estimates and not all(map(self.accurate, range(len(self.points))))

    def reserves(self, n_dets: int) -> tuple[float, float]:
        """The seconds for a last point at this size; and at the next, with some steps before it."""
        each = self._seconds_a_square
        return each * n_dets**2, 1.5 * each * next_size(n_dets) ** 2

    def _measure(self, search: Search) -> Extrapolation:
        root, begun = len(search.below), time.monotonic()
        self.points[root] = agree(
            with_point(self.points[root], self.task, search.psi, search.below)
        )
        self._seconds_a_square = (time.monotonic() - begun) / search.psi.n_dets**2
        self._since, self._wait = 0, 0 if search.grows else max(20, 2 * self._since)
        return estimate(self.points[root])

    def _is_due(self, search: Search, energy: float) -> bool:
        effort, points = self.task.effort, self.points[len(search.below)]
        if not points or effort.n_dets:  # at a size that stays, ever more rarely
            return search.slowed and self._since >= self._wait
        left = error_left(points, energy)
        if not search.grows:
            settled = search.steps_at_size >= 2 * PACE_STEPS and self._since >= max(
                self._wait // 2, 2 * PACE_STEPS
            )
            return settled and is_accurate(
                points, effort.accuracy, effort.state_accuracy, 1.15 * left
            )
        return left < POINT_SPACING or is_accurate(
            points, effort.accuracy, effort.state_accuracy, 0.95 * left
        )

    def after_step(self, search: Search, energy: float) -> Extrapolation | None:
        """Measure where that may end the run, or where the line needs another point."""
        self._since += 1
        if search.psi.projector.rotates_spin != self._projected:  # its line has another slope
            self.points[len(search.below)], self._projected, self._wait = [], True, 0
        return (
            self._measure(search)
            if self.task.effort.estimates and self._is_due(search, energy)
            else None
        )

    def at_end(self, search: Search) -> Extrapolation | None:
        """Measure the final state of a root, unless that is done."""
        due, self._wait = self._since or not self.points[len(search.below)], 0
        return self._measure(search) if due and self.task.effort.estimates else None

    def warn_if_short(self, stopped_by: str) -> None:
        """Say that the accuracy was not reached, and what helps."""
        bars = [x.uncertainty for x in self.extrapolations() if x]
        if not self.fell_short() or stopped_by == "interrupt":
            return
        advice = "Go on with --resume."
        if stopped_by == "converged":
            advice = "Raise or leave out --dets, raise --memory, or lower --tolerance."
        warn(
            f"The run fell short of the accuracy asked for: it stopped by {stopped_by}, with an "
            f"uncertainty of {1e3 * max(bars):.2g} mHa. {advice}"
        )
