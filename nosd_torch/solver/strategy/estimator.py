"""The error estimator of one root: it measures the points from which the exact energy follows."""

from collections.abc import Sequence

import torch

from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import warn
from nosd_torch.kernels.workers import agree
from nosd_torch.observables.second_order import LaplaceSecondOrder
from nosd_torch.observables.short_rules import rough_energy
from nosd_torch.optim.roots import mixed_roots
from nosd_torch.optim.shrinking import shrunk
from nosd_torch.solver.policies.correction import Occasion
from nosd_torch.solver.policies.decision import Outlook
from nosd_torch.solver.policies.extrapolation import EnergyEstimate, Point
from nosd_torch.solver.strategy.projection import unrotated
from nosd_torch.solver.strategy.search import Progress
from nosd_torch.solver.strategy.stage import starts_in_single
from nosd_torch.solver.strategy.task import Task

_OUT_OF_REACH = 1e-12  # hartree


class ErrorEstimator:
    """Keeps the points of a working state, which its search changes in place.

    Attributes:
        points: The usable measurements, in rising order of size.
        steps_since_point: The steps since the last measurement.
        allowance: What rival arrangements of local spins add to the error bar.
        projects_late: Whether the steps go without the state's spin rotations. A point then has
            the correction of that unprojected sum, beside the energy of the projected one.
    """

    def __init__(
        self,
        task: Task,
        psi: SlaterSum,
        below: Sequence[SlaterSum],
        points: Sequence[Point] = (),
        projects_late: bool = False,
    ) -> None:
        self.task = task
        self.psi = psi
        self.below = below
        self.policy = task.policies.correction
        self.points = [point for point in points if point.is_usable]
        self.steps_since_point = 0
        self.allowance = 0.0
        self.projects_late = projects_late and psi.projector.rotates_spin
        self._sector = psi.projector.sector
        self._pause = 0
        self._was_withheld = False
        self._energy: float | None = None  # of the last step
        self._awaits_energy = False  # whether the last point has that in place of an exact one

    @property
    def measured(self) -> SlaterSum:
        """The state whose correction is measured."""
        return copied(self.psi, unrotated(self.psi.projector)) if self.projects_late else self.psi

    @property
    def own_estimate(self) -> EnergyEstimate | None:
        """The exact energy of this state with its error bar, if there is any point."""
        return self.policy.model.estimate(self.points) if self.points else None

    @property
    def estimate(self) -> EnergyEstimate | None:
        """The same, with the allowance for rivals."""
        own = self.own_estimate
        return own and self._widened(own)

    def _widened(self, estimate: EnergyEstimate) -> EnergyEstimate:
        return estimate._replace(uncertainty=estimate.uncertainty + self.allowance)

    @property
    def _limits(self) -> tuple[float | None, float | None]:
        """The two accuracies that this state needs, so that the widened estimate has the user's."""
        options = self.task.options
        first, second = (
            x and max(x - self.allowance, _OUT_OF_REACH)
            for x in (options.accuracy, options.state_accuracy)
        )
        return first, second

    @property
    def is_accurate(self) -> bool:
        """Whether an accuracy was asked for, and the last point has it."""
        if not (self.task.options.estimates and self.points):
            return False
        scale = 1 / self.policy.slack
        return self.policy.model.is_accurate(self.points, *self._limits, scale=scale)

    @property
    def is_current(self) -> bool:
        """Whether the last point is that of the present state."""
        return (
            bool(self.points)
            and not self._was_withheld
            and self.steps_since_point == 0
            and self.points[-1].n_dets == self.psi.n_dets
        )

    def count_step(self, energy: float | None, projects_late: bool) -> None:
        """Note that the state has changed, and the energy if a step has just given one."""
        self.steps_since_point += 1
        # Under another projection, the line has another slope.
        if (self.psi.projector.sector, projects_late) != (self._sector, self.projects_late):
            self._sector, self.projects_late = self.psi.projector.sector, projects_late
            self.points = []
            self._pause = 0
        self._energy = energy

    def occasion(self, progress: Progress) -> Occasion:
        """What the correction policy needs to know after this step."""
        options = self.task.options
        return Occasion(
            self.points,
            progress.energy,
            progress.outlook,
            *self._limits,
            progress.steps_at_size,
            self.steps_since_point,
            self._pause,
            has_fixed_size=options.n_dets is not None,
            n_dets=self.psi.n_dets,
        )

    def final_estimate(self, energy: float) -> EnergyEstimate | None:
        """The estimate to report beside this root's final energy, which it must not contradict."""
        if not self.points:
            return None
        if not self.is_current:
            return self._widened(self.policy.model.bounded_by(self.points, self.psi.n_dets, energy))
        if self._awaits_energy:
            self.points[-1] = self.points[-1]._replace(energy=energy)
        return self.estimate

    def measure(self, outlook: Outlook, size: int | None = None) -> None:
        """Put the point of the present state on top, or that of a copy shrunk to `size`.

        It replaces any point of its size. All ranks must call this together, and get the points of
        rank 0.
        """
        size = size or self.psi.n_dets
        largest = self.measured if size == self.psi.n_dets else self._shrunk(self.measured, size)
        found = [point for point in self.points if point.n_dets < size]
        psi = largest
        for smaller in self.policy.missing_sizes(found, size):
            psi = self._shrunk(psi, smaller)
            found = [*self._point(psi), *found]
        # The steps of a sum that projects late measure its projected energy before a growth,
        # and the result measures it at the end. That costs as much as the correction.
        is_known = (
            self.projects_late
            and size == self.psi.n_dets
            and outlook in (Outlook.GROWING, Outlook.CONVERGED)
        )
        self._awaits_energy = is_known and outlook is Outlook.CONVERGED
        top = self._point(largest, self._energy if is_known else None)
        self._was_withheld = not top
        if top:
            self.points = agree(found + top)
        self._pause = self.policy.pause_after(outlook, self.steps_since_point)
        self.steps_since_point = 0

    def _shrunk(self, psi: SlaterSum, n_dets: int) -> SlaterSum:
        return shrunk(
            [psi],
            self.task.work,
            n_dets * psi.n_images,
            self.policy.shrunk_steps,
            in_single=lambda x: starts_in_single(self.task, x).action,
            below=self.below,
        )

    @torch.no_grad()
    def _point(self, psi: SlaterSum, energy: float | None = None) -> list[Point]:
        """The point of a state, or none if its correction cannot be trusted."""
        task = self.task
        root = mixed_roots([*self.below, psi], task.work)[-1]
        is_excited = bool(self.below) or self.policy.expects_excited
        expected = self.policy.expected_size(self.points, psi.n_dets)
        state = LaplaceSecondOrder(root, task.plain, is_excited=is_excited, expected=expected)
        correction = state.correction(may_sample=True)
        if not self.projects_late:
            energy = state.energy
        elif energy is None:
            energy = rough_energy(copied(root, self.psi.projector), task.plain)
        point = Point(psi.n_dets, energy, correction or 0.0, state.spectrum.unpaired, state.noise)
        if correction is not None and point.is_usable:
            return [point]
        warn(
            f"The second-order correction for {psi.n_dets} determinants was not finite or had the "
            "wrong sign, even in double precision. The estimate does without that point."
        )
        return []
