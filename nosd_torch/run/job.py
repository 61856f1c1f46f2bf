"""A run as a job for the driver: its opening, its optimisation, and its checkpoints."""

from collections.abc import Generator
from dataclasses import replace
from typing import cast

from nosd_torch.driver.folder import Folder
from nosd_torch.driver.loop import Report, Stop
from nosd_torch.errors import option, warn
from nosd_torch.run.opening import Opening, Start, begin_run, matching_checkpoint, resume_run
from nosd_torch.run.optimisation import Optimisation
from nosd_torch.run.result import Result
from nosd_torch.run.store import Checkpoint, save
from nosd_torch.strategy.doubts import warn_of_higher_spin, warn_of_spin_contamination
from nosd_torch.strategy.journal import Journal
from nosd_torch.strategy.task import Task


class SolveJob:
    """The work of one call of `solve`.

    Args:
        task: What the call asks for. A resumed run takes its Hamiltonian and its problem from the
            checkpoint instead.
        start: The user's start, if any.
        folder: Where the run is stored, if anywhere.
        started: The reading of `time.monotonic` at which the call began.

    Attributes:
        steps_before: The steps of the checkpoint that is resumed.
        result: The result, once the job has ended.
    """

    def __init__(self, task: Task, start: Start, folder: Folder | None, started: float) -> None:
        self.task = task
        self.deadline = started + task.effort.time_limit
        self.journal = Journal(started)
        self.steps_before = 0
        self._start = start
        self._folder = folder
        self._checkpoint: Checkpoint | None = None
        self._optimisation: Optimisation | None = None
        if folder is not None and folder.resumes:
            self._take_up(matching_checkpoint(folder, task.ham, task.problem))

    def _take_up(self, checkpoint: Checkpoint) -> None:
        earlier = checkpoint.result
        effort = replace(self.task.effort, n_dets=self.task.effort.n_dets or checkpoint.n_dets)
        self.task = replace(
            self.task, ham=earlier.hamiltonian, problem=checkpoint.problem, effort=effort
        )
        self.deadline = self.journal.origin + effort.time_limit
        if not checkpoint.sector_is_settled:
            return  # no step was taken, and the search for the sector begins again
        self._checkpoint = checkpoint
        self.steps_before = earlier.steps
        self.journal = Journal(
            origin=self.journal.origin - earlier.seconds,
            step=earlier.steps,
            entries=list(earlier.decisions),
            choices=list(earlier.choices),
            time_spent=dict(earlier.time_spent),
        )

    @property
    def last_step(self) -> int | None:
        """The number of the last step, if the call limits the steps."""
        steps = self.task.effort.steps
        roots_done = len(self._checkpoint.unmixed_roots) - 1 if self._checkpoint else 0
        if steps is None:
            return None
        return self.steps_before + steps * (self.task.problem.roots - roots_done)

    def __call__(self, stop: Stop) -> Generator[Report, None, str]:
        with self.journal.timing("other"):
            opening = yield from self._open(stop)
            self._optimisation = Optimisation(
                opening, self.journal, self.deadline, logs_spin=self._folder is not None
            )
            yield Report(self.steps_before, f"{opening.roots[-1].n_dets} determinants")
            stopped_by = yield from self._optimisation.run(stop)
        result = self.result = self._optimisation.result(stopped_by)
        final = {"final_energy": result.energy, "spin_square": result.spin_square}
        yield Report(result.steps, f"E = {result.energy:.7f}, stopped by {stopped_by}", final)
        _warn_if_short(result)
        if opening.higher_spin:
            warn_of_higher_spin(opening.task, opening.higher_spin, result.energy)
        warn_of_spin_contamination(opening.task, result.spin_square)
        return stopped_by

    def _open(self, stop: Stop) -> Generator[Report, None, Opening]:
        if self._checkpoint is not None:
            return resume_run(self.task, self._checkpoint)
        work = begin_run(self.task, self._start, self.journal, lambda: stop.reason is not None)
        while True:
            try:
                status = next(work)
            except StopIteration as end:
                return cast(Opening, end.value)
            yield Report(0, status)

    def has_state(self) -> bool:
        """Whether there is anything to save yet."""
        return self._optimisation is not None

    def seconds_to_end(self) -> float:
        """How long the run would take to end from where it stands."""
        return self._optimisation.seconds_to_end() if self._optimisation else 0.0

    def save(self, stopped_by: str) -> None:
        """Store the state as of now, or the final result. All ranks must call this together."""
        optimisation = self._optimisation
        assert optimisation is not None and self._folder is not None
        task = optimisation.task
        is_settled = optimisation.opening.sector_is_settled
        with self.journal.timing("checkpoints"):
            result = optimisation.result("running") if stopped_by == "running" else self.result
            roots = [task.convert(x) for x in optimisation.roots]
            # A search that begins again must not inherit the penalty that the first one chose.
            problem = task.problem if is_settled else self.task.problem
            save(self._folder, Checkpoint(result, problem, roots, task.effort.n_dets, is_settled))


def _warn_if_short(result: Result) -> None:
    """Say that the accuracy was not reached, and what helps."""
    if not result.fell_short or result.stopped_by in ("interrupt", "callback"):
        return
    known = [x for x in result.uncertainties if x is not None]
    reached = f"an uncertainty of {1e3 * max(known):.2g} mHa" if known else "no estimate"
    advice = f"Go on with {option('resume', True)}."
    if result.stopped_by == "converged":
        advice = (
            f"Raise or leave out {option('n_dets')}, raise {option('memory')}, or lower "
            f"{option('tolerance')}."
        )
    warn(
        f"The run fell short of the accuracy asked for: it stopped by {result.stopped_by}, with "
        f"{reached}. {advice}"
    )
