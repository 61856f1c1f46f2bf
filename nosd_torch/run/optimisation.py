"""The optimisation of a run's roots, one after another, and the result that they amount to."""

import math
import time
from collections.abc import Generator, Iterator
from typing import NamedTuple, cast

import torch

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.loop import Report, Stop
from nosd_torch.driver.signals import Interrupted, interruptible
from nosd_torch.kernels.workers import agree
from nosd_torch.observables.energy import energy
from nosd_torch.observables.operators import spin_square
from nosd_torch.optim.roots import mixed_roots
from nosd_torch.policies.decision import Outlook
from nosd_torch.policies.extrapolation import Estimate
from nosd_torch.policies.stopping import Standing, StoppedBy
from nosd_torch.run.opening import Opening
from nosd_torch.run.reports import estimate_report, status_line, step_scalars
from nosd_torch.run.result import Result, Step
from nosd_torch.strategy.estimator import ErrorEstimator
from nosd_torch.strategy.journal import Journal
from nosd_torch.strategy.search import Progress, Search
from nosd_torch.strategy.starts import next_root

_SPIN_EVERY = 25  # steps between the values of <S^2> that TensorBoard gets


class _Evaluated(NamedTuple):
    """The user's normalised states, in double precision, after so many steps and roots."""

    moment: tuple[int, int]
    states: list[SlaterSum]
    energies: list[float]
    spin_squares: list[float]


class Optimisation:
    """The steps of a run.

    Attributes:
        roots: The working states so far. The last is the one being optimised.
        estimators: The error estimator of each of them.
        history: Every step, those before a resumption included.
    """

    def __init__(
        self, opening: Opening, journal: Journal, deadline: float, *, logs_spin: bool
    ) -> None:
        self.opening = opening
        self.task = opening.task
        self.roots = opening.roots
        self.journal = journal
        self.history = list(opening.earlier.history) if opening.earlier else []
        points = dict(enumerate(opening.earlier.points)) if opening.earlier else {}
        self.estimators = [
            ErrorEstimator(self.task, psi, self.roots[:root], points.get(root, ()))
            for root, psi in enumerate(self.roots)
        ]
        if opening.earlier and opening.earlier.second_orders[-1] is None:
            self.estimators[-1].count_step()  # the stored state has moved on from its last point
        self._deadline = deadline
        self._logs_spin = logs_spin
        self._evaluated: _Evaluated | None = None

    def run(self, stop: Stop) -> Generator[Report, None, StoppedBy]:
        """Optimise the last root begun, and then the remaining ones."""
        reasons = [(yield from self._optimise_root(stop))]
        # Once the time is up, the remaining roots are still begun, so that the result has them all.
        while len(self.roots) < self.task.problem.roots and reasons[-1] not in (
            "interrupt",
            "callback",
        ):
            below = list(self.roots)
            self.roots.append(next_root(self.task, below, self.opening.starts, self.journal))
            self.estimators.append(ErrorEstimator(self.task, self.roots[-1], below))
            reasons.append((yield from self._optimise_root(stop)))
        return self.task.policies.stopping.of_all_roots(reasons)

    def seconds_to_end(self) -> float:
        """How long the run would take to end from where it stands."""
        return self.estimators[-1].seconds_for_point(self.roots[-1].n_dets)

    def _optimise_root(self, stop: Stop) -> Generator[Report, None, StoppedBy]:
        estimator = self.estimators[-1]
        if estimator.is_current and estimator.is_accurate:  # it was resumed with nothing left to do
            return "accuracy"
        try:
            reason = yield from self._steps(stop)
            if self.task.effort.estimates and reason != "interrupt" and not estimator.is_current:
                self.journal.note("correction", "measures the correction of its final state")
                yield from self._measure(Outlook.CONVERGED)
        except Interrupted:
            return "interrupt"
        is_accurate = estimator.is_current and estimator.is_accurate
        return "accuracy" if is_accurate and reason not in ("interrupt", "callback") else reason

    def _steps(self, stop: Stop) -> Generator[Report, None, StoppedBy]:
        """Step the last root until the stopping policy or a callback ends that."""
        task = self.task
        effort = task.effort
        *below, psi = self.roots
        is_fresh = self.opening.earlier is None and not self.opening.starts
        search = Search(
            task, psi, below, self.journal, from_random=is_fresh and effort.init == "random"
        )
        roots_to_come = task.problem.roots - len(self.roots)
        share_ends = time.monotonic() + (self._deadline - time.monotonic()) / (roots_to_come + 1)
        standing = Standing(steps_left=effort.steps)
        taken = 0
        while (decision := task.policies.stopping.decide(standing)) is None:
            if stop.reason:
                self.journal.note("stopping", f"stops by {stop.reason}")
                return cast(StoppedBy, stop.reason)
            progress = yield from self._step(search, logs_spin=taken % _SPIN_EVERY == 0)
            taken += 1
            if effort.estimates and stop.reason is None:
                is_due, why = self.estimators[-1].is_due(progress)
                if is_due:
                    self.journal.note("correction", why)
                    yield from self._measure(progress.outlook)
            seconds_left = agree(share_ends - time.monotonic())
            if progress.outlook is Outlook.GROWING and not self._has_time_to_grow(seconds_left):
                search.keep_size("keeps its size, as no time is left to measure a larger sum")
            standing = Standing(
                is_accurate=self.estimators[-1].is_current and self.estimators[-1].is_accurate,
                reached_target=not roots_to_come and self._reached_target(progress),
                has_converged=progress.outlook is Outlook.CONVERGED,
                lacked_time_to_grow=search.largest_size != effort.n_dets,
                steps_left=None if effort.steps is None else effort.steps - taken,
                seconds_left=seconds_left - agree(self.seconds_to_end())
                if roots_to_come
                else math.inf,
            )
        self.journal.note("stopping", decision.reason)
        return decision.action

    def _step(self, search: Search, logs_spin: bool) -> Generator[Report, None, Progress]:
        begun = time.monotonic()
        self.journal.step = len(self.history) + 1
        with self.journal.timing("steps"):
            progress = search.step()
        step = Step(self.journal.seconds, progress.energy, search.psi.n_dets, len(search.below))
        self.history.append(step)
        self.estimators[-1].count_step()
        scalars = step_scalars(step, self.task.ham.reference_energy) | {
            "gradient_norm": search.stage.optimizer.gradient_norm,
            "cancellation": search.stage.optimizer.cancellation,
            "step_time": time.monotonic() - begun,
        }
        if self._logs_spin and logs_spin:
            scalars["spin_square"] = spin_square(search.psi)
        status = status_line(step, progress.is_bound, self.estimators[-1].estimate)
        yield Report(len(self.history), status, scalars, step)
        return progress

    def _measure(self, outlook: Outlook) -> Iterator[Report]:
        estimator = self.estimators[-1]
        with self.journal.timing("correction"), interruptible():
            estimator.measure(outlook)
        if estimator.estimate:
            root = len(self.roots) - 1
            mean_field = self.task.ham.reference_energy
            yield estimate_report(len(self.history), root, estimator.estimate, mean_field)

    def _has_time_to_grow(self, seconds_left: float) -> bool:
        policies = self.task.policies
        size = policies.growth.next_size(self.roots[-1].n_dets)
        needed = policies.correction.time_margin * self.estimators[-1].seconds_for_point(size)
        return agree(needed < seconds_left)

    def _reached_target(self, progress: Progress) -> bool:
        """Whether the step reached the target. A rough energy is confirmed in double precision."""
        target = self.task.effort.target
        if target is None or progress.energy > target:
            return False
        if progress.is_bound or len(self.roots) > 1:
            return True
        return agree(self._evaluate().energies[0] <= target)

    @torch.no_grad()
    def _evaluate(self) -> _Evaluated:
        """Mix the roots and evaluate them, unless nothing has changed since that was last done."""
        task = self.task
        moment = len(self.history), len(self.roots)
        if self._evaluated is None or self._evaluated.moment != moment:
            with self.journal.timing("final energy"):
                states = mixed_roots(self.roots, task.work)
                self._evaluated = _Evaluated(
                    moment,
                    [task.convert(x) for x in states],
                    [float(energy(x, task.plain)) for x in states],
                    [spin_square(x) for x in states],
                )
        return self._evaluated

    def result(self, stopped_by: StoppedBy) -> Result:
        """The result as of now. All ranks must call this together."""
        found = self._evaluate()
        n_roots = self.task.problem.roots
        estimates = [
            _unless_refuted(estimator.estimate, bound)
            for estimator, bound in zip(self.estimators, found.energies, strict=True)
        ]
        accurate = [x.is_accurate and y for x, y in zip(self.estimators, estimates, strict=True)]
        return Result(
            hamiltonian=self.task.ham,
            states=found.states,
            energies=found.energies,
            spin_squares=found.spin_squares,
            seconds=self.journal.seconds,
            stopped_by=stopped_by,
            history=list(self.history),
            trials=list(self.opening.candidates),
            points=[list(x.points) for x in self.estimators],
            extrapolations=estimates,
            fell_short=self.task.effort.estimates
            and not (len(accurate) == n_roots and all(accurate)),
            choices=list(self.journal.choices),
            decisions=list(self.journal.entries),
            time_spent=dict(self.journal.time_spent),
        )


def _unless_refuted(estimate: Estimate | None, bound: float) -> Estimate | None:
    """Withhold an old estimate whose whole error bar lies above the variational energy."""
    return None if estimate and estimate.energy - estimate.uncertainty > bound else estimate
