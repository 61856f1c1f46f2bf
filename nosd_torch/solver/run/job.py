"""A run as a job for the driver: its opening, its optimisation, and its checkpoints."""

from collections.abc import Generator
from dataclasses import replace

from nosd_torch.driver.folder import Folder
from nosd_torch.driver.loop import Report, Stop, reporting
from nosd_torch.driver.signals import Interrupted, droppable, interruptible
from nosd_torch.errors import option, warn
from nosd_torch.observables.densities import write_natural_orbitals
from nosd_torch.observables.forces import check_plan
from nosd_torch.solver.perturbation.nevpt2 import HARMLESS_LOSS, check_nevpt2, correction_steps
from nosd_torch.solver.policies.stopping import StoppedBy
from nosd_torch.solver.run.casscf import OrbitalOptimisation, make_stationary
from nosd_torch.solver.run.opening import Opening, Start, begin_run, matching_checkpoint, resume_run
from nosd_torch.solver.run.optimisation import Optimisation
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.run.stationary import with_states
from nosd_torch.solver.run.store import Checkpoint, save
from nosd_torch.solver.strategy.doubts import warn_of_higher_spin, warn_of_spin_contamination
from nosd_torch.solver.strategy.journal import Journal
from nosd_torch.solver.strategy.options import KEPT
from nosd_torch.solver.strategy.task import Task

ORBITALS_FILE = "orbitals.molden"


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
        self.deadline = started + task.options.time_limit
        self.journal = Journal(started)
        self.steps_before = 0
        self._start = start
        self._folder = folder
        self._checkpoint: Checkpoint | None = None
        self._first_hamiltonian = task.ham
        self._corrected: Result | None = None  # the last result that had NEVPT2
        self._orbitals: OrbitalOptimisation | None = None
        self._orbitals_converged = False if task.options.casscf else None
        self._optimisation: Optimisation | None = None
        if folder is not None and folder.resumes:
            self._take_up(matching_checkpoint(folder, task.ham, task.options))
        if task.options.forces:
            options = self.task.options
            check_plan(self.task.ham, casscf=options.casscf, n_roots=options.roots)

    def _take_up(self, checkpoint: Checkpoint) -> None:
        earlier = checkpoint.result
        kept = {name: getattr(checkpoint.options, name) for name in KEPT}
        options = replace(
            self.task.options, n_dets=self.task.options.n_dets or checkpoint.n_dets, **kept
        )
        self.task = replace(self.task, ham=earlier.hamiltonian, options=options)
        self.deadline = self.journal.origin + options.time_limit
        self._first_hamiltonian = checkpoint.first_hamiltonian
        self._orbitals_converged = earlier.orbitals_converged
        if not checkpoint.sector_is_settled:
            return  # no step was taken, and the search for the sector begins again
        self._checkpoint = checkpoint
        self._corrected = earlier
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
        steps = self.task.options.steps
        roots_done = len(self._checkpoint.unmixed_roots) - 1 if self._checkpoint else 0
        if steps is None:
            return None
        return self.steps_before + steps * (self.task.options.roots - roots_done)

    def __call__(self, stop: Stop) -> Generator[Report, None, str]:
        with self.journal.timing("other"):
            opening = yield from self._open(stop)
            if self.task.options.nevpt2:
                check_nevpt2(opening.task.convert(opening.roots[0]), opening.task.ham)
            logs = self._folder is not None
            status = Report(self.steps_before, f"{opening.roots[-1].n_dets} determinants")
            if self._orbitals_converged is False:
                self._orbitals = OrbitalOptimisation(
                    opening, self.journal, self.deadline, logs=logs
                )
                self._write_orbitals(self._orbitals.round)
                yield status
                opening = yield from self._orbitals.run(stop)
                self._orbitals_converged = self._orbitals.has_settled
            self._optimisation = Optimisation(opening, self.journal, self.deadline, logs_spin=logs)
            self._write_orbitals(self._optimisation)
            yield replace(status, number=len(self._optimisation.history))
            stopped_by = yield from self._optimisation.run(stop)
        if self.task.options.nevpt2 and stopped_by not in ("interrupt", "callback"):
            stopped_by = yield from self._correct(stopped_by)
        self.result = self._result(stopped_by)
        if self.task.options.forces and stopped_by not in ("interrupt", "callback"):
            stopped_by = yield from self._add_forces()
        result = self.result
        self._write_orbitals(self._optimisation)
        final = {"final_energy": result.energy, "spin_square": result.spin_square}
        if result.total_energy is not None:
            final["total_energy"] = result.total_energy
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
        return (yield from reporting(work, lambda status: Report(0, status)))

    def _correct(self, stopped_by: StoppedBy) -> Generator[Report, None, StoppedBy]:
        """Compute NEVPT2 for each root. An interrupt drops it, and keeps the states."""
        result = self._result(stopped_by)
        if result.nevpt2s:
            return stopped_by
        if self._folder is not None:
            self.save("running")
        found = []
        try:
            for psi in result.states:
                work = correction_steps(psi, result.hamiltonian, allowed_loss=HARMLESS_LOSS)
                with self.journal.timing("NEVPT2"):
                    correction = yield from reporting(
                        droppable(work), lambda done: Report(result.steps, f"NEVPT2: {done:.0%}")
                    )
                found.append(correction.energy)
                if correction.n_dets < psi.n_dets:
                    self.journal.note_choice(
                        "NEVPT2",
                        f"takes NEVPT2 from {correction.n_dets} determinants, whose energy "
                        f"differs by {1e3 * correction.loss:+.2g} mHa",
                    )
        except Interrupted:
            return "interrupt"
        self._corrected = replace(result, nevpt2s=found)
        return stopped_by

    def _add_forces(self) -> Generator[Report, None, StoppedBy]:
        """Converge the result on its gradient norm. An interrupt keeps it as it was."""
        result = self.result
        roots = [self._current.task.convert(x) for x in self._current.roots]
        work = make_stationary(roots, result.hamiltonian, casscf=self.task.options.casscf)
        try:
            with self.journal.timing("forces"):
                found = yield from reporting(
                    droppable(work), lambda x: Report(result.steps, x.status)
                )
                with interruptible():
                    on_nuclei = found.forces().tolist()
        except Interrupted:
            self.result = replace(result, stopped_by="interrupt")
            return "interrupt"
        self.result = replace(
            with_states(result, found),
            forces=on_nuclei,
            seconds=self.journal.seconds,
            time_spent=dict(self.journal.time_spent),
        )
        return result.stopped_by

    def _write_orbitals(self, optimisation: Optimisation) -> None:
        """Write the natural orbitals of an active space that `active` chose, for viewing."""
        task = optimisation.task
        molecule = task.ham.molecule
        if self._folder and self._folder.leads and molecule and molecule.orbitals.origin:
            psi = task.convert(optimisation.roots[0])
            write_natural_orbitals(psi, molecule, self._folder.path / ORBITALS_FILE)

    @property
    def _current(self) -> Optimisation:
        """The steps under way: the final ones, or else a round of the orbital optimisation."""
        if self._optimisation is not None:
            return self._optimisation
        assert self._orbitals is not None
        return self._orbitals.round

    def _result(self, stopped_by: StoppedBy) -> Result:
        result = self._current.result(stopped_by)
        before = self._corrected
        if before and (before.steps, before.state.n_dets) == (result.steps, result.state.n_dets):
            result = replace(result, nevpt2s=before.nevpt2s)
        return replace(result, orbitals_converged=self._orbitals_converged)

    def has_state(self) -> bool:
        """Whether there is anything to save yet."""
        return self._optimisation is not None or self._orbitals is not None

    def seconds_to_end(self) -> float:
        """How long the run would take to end from where it stands."""
        return self._optimisation.seconds_to_end() if self._optimisation else 0.0

    def save(self, stopped_by: str) -> None:
        """Store the state as of now, or the final result. All ranks must call this together."""
        optimisation = self._current
        assert self._folder is not None
        task = optimisation.task
        is_settled = optimisation.opening.sector_is_settled
        with self.journal.timing("checkpoints"):
            result = self._result("running") if stopped_by == "running" else self.result
            roots = [task.convert(x) for x in optimisation.roots]
            if self._orbitals_converged is False and optimisation.opening.earlier:
                # The higher roots that this round of CASSCF has yet to reach.
                roots += optimisation.opening.starts[len(roots) :]
            # A search that begins again must not inherit the penalty that the first one chose.
            options = task.options if is_settled else self.task.options
            first = self._first_hamiltonian if options.casscf else task.ham
            size = self.task.options.n_dets
            save(self._folder, Checkpoint(result, options, roots, size, is_settled, first))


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
