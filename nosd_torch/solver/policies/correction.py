"""When to measure the second-order correction, which costs as much as ten steps or more."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nosd_torch.solver.policies.decision import Decision, Outlook
from nosd_torch.solver.policies.extrapolation import ErrorModel, Point


class Occasion(NamedTuple):
    """What is known after a step."""

    points: Sequence[Point]
    energy: float
    outlook: Outlook
    accuracy: float | None
    state_accuracy: float | None
    steps_at_size: int
    steps_since_point: int
    pause: int = 0  # the steps that the last measurement asked to wait
    has_fixed_size: bool = False
    n_dets: int = 0


@dataclass(frozen=True)
class CorrectionPolicy:
    """Measure where that may end the run, or where the extrapolation needs another point.

    Attributes:
        model: How the points become an estimate.
        spacing: A point that cannot end the run waits until the error has fallen to this share.
        longest_stride: Or until the sum has grown by this factor. That corrects a first estimate
            which lies so low that the error never seems to fall, and keeps the last slope local.
        settling_steps: The steps after a growth or a measurement before the next measurement.
        least_pause: The steps between measurements at a size that stays. The pause then doubles.
        margin: A measurement waits until the predicted error bar times this is small enough.
        slack: A measurement ends the run if it misses the accuracy by less than this factor.
        shrunk_steps: Missing smaller points are made from shrunk copies of the state, each of
            which takes this many steps.
        expects_excited: Whether even the lowest root may be an excited state. The correction of a
            higher root always counts its denominators from the state's own configuration.
        usual_decay: The correction usually falls as the size to minus this power.
    """

    model: ErrorModel = ErrorModel()
    spacing: float = 0.35
    longest_stride: float = 3.0
    settling_steps: int = 8
    least_pause: int = 20
    margin: float = 1.1
    slack: float = 1.0
    shrunk_steps: int = 20
    expects_excited: bool = False
    usual_decay: float = 0.8

    def expected_size(self, points: Sequence[Point], n_dets: int) -> float | None:
        """A guess of the correction's absolute value at this size, if there is any point."""
        if not points:
            return None
        return float(-points[-1].second_order * (points[-1].n_dets / n_dets) ** self.usual_decay)

    def may_end_run(self, seen: Occasion) -> bool:
        """Whether a measurement now is expected to show the accuracy that was asked for."""
        if not seen.points:
            return False
        points, last = seen.points, seen.points[-1]
        left = self.model.error_left(points, seen.energy)
        scale = self.margin * left
        if seen.outlook is Outlook.GROWING and seen.n_dets > last.n_dets:
            # A further point on the line would also show that the line is straight.
            expected = Point(
                seen.n_dets, seen.energy, max(0.0, left) * last.second_order, *last[3:]
            )
            points, scale = [*points, expected], self.margin
        return self.model.is_accurate(points, seen.accuracy, seen.state_accuracy, scale)

    def is_due(self, seen: Occasion) -> Decision[bool]:
        """Whether to measure the present state."""
        if not seen.points or seen.has_fixed_size:
            due = seen.outlook is not Outlook.GAINING and seen.steps_since_point >= seen.pause
            return Decision(due, "measures the correction, as the steps have slowed")
        left = self.model.error_left(seen.points, seen.energy)
        growing = seen.outlook is Outlook.GROWING
        if growing and left < self.spacing:
            return Decision(True, f"measures the correction, as the error has fallen to {left:.0%}")
        if growing and seen.n_dets > self.longest_stride * seen.points[-1].n_dets:
            return Decision(True, "measures the correction, as its last point is far behind")
        pause = max(seen.pause // 2, self.settling_steps)
        settled = seen.steps_at_size >= self.settling_steps and seen.steps_since_point >= pause
        return Decision(
            (growing or settled) and self.may_end_run(seen),
            "measures the correction, as the error bar may now be small enough",
        )

    def pause_after(self, outlook: Outlook, steps_since_point: int) -> int:
        """The steps to wait after a measurement."""
        return 0 if outlook is Outlook.GROWING else max(self.least_pause, 2 * steps_since_point)

    def missing_sizes(self, points: Sequence[Point], n_dets: int) -> list[int]:
        """The sizes of the shrunk copies that a line to this size needs, the largest first."""
        if any(x.n_dets < n_dets and 2 * x.n_dets <= n_dets + 1 for x in points):
            return []
        return sorted({n_dets // 2, n_dets // 4} - {0}, reverse=True)
