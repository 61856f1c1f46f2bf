"""A run as a job for the runner: its opening, its steps, its finish and its checkpoints."""

import math
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

from nosd_torch.driver.devices import checked_device
from nosd_torch.driver.displays import Log
from nosd_torch.driver.events import EventLog
from nosd_torch.driver.job import Job
from nosd_torch.driver.layouts import ORBITALS, RUN
from nosd_torch.driver.loop import CUT_SHORT, Report, Stop, Work, reporting, until
from nosd_torch.driver.options import DEFAULT_SECONDS
from nosd_torch.driver.records import File, Files, fingerprint
from nosd_torch.driver.signals import Interrupted, interruptible
from nosd_torch.errors import InputError, option
from nosd_torch.observables.analysis import spin_correlations
from nosd_torch.observables.densities import write_natural_orbitals
from nosd_torch.observables.forces import check_plan
from nosd_torch.observables.term import multiplicity
from nosd_torch.solver.perturbation.nevpt2 import check_nevpt2
from nosd_torch.solver.policies.stopping import StoppedBy
from nosd_torch.solver.run.casscf import OrbitalOptimisation
from nosd_torch.solver.run.finishing import (
    Descent,
    Finishing,
    warn_of_shortfall,
    warn_of_unfinished,
)
from nosd_torch.solver.run.opening import (
    Opening,
    begin_run,
    matching_checkpoint,
    over_orbitals_of,
    resume_run,
    start_files,
    starting_states,
)
from nosd_torch.solver.run.optimisation import Optimisation
from nosd_torch.solver.run.reports import describe_settings
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.run.stationary import with_states
from nosd_torch.solver.run.store import Checkpoint, run_files
from nosd_torch.solver.strategy.doubts import (
    warn_of_higher_spin,
    warn_of_other_arrangement,
    warn_of_spin_contamination,
)
from nosd_torch.solver.strategy.journal import Journal
from nosd_torch.solver.strategy.lower_determinant import start_below
from nosd_torch.solver.strategy.named_irrep import warn_of_other_name, with_subgroup_irrep
from nosd_torch.solver.strategy.options import Options
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.hamiltonian.compare import orbital_map
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian


class SolveJob(Job[Options]):
    """The work of `solve`, which is also that of a scan's frame and of a first geometry.

    Args:
        ham: The user's Hamiltonian. A resumed run takes the stored one instead.
        options: What the call asks for.
        default_seconds: The time for the steps if the options set no limit. By default there is
            one only if nothing says how far to go.

    Attributes:
        result: The result, once the job has ended.
    """

    def __init__(
        self, ham: Hamiltonian, options: Options, default_seconds: float = math.inf
    ) -> None:
        super().__init__(options)
        options.check_hamiltonian(ham)
        self._default_seconds = default_seconds
        self._given_hamiltonian = self._first_hamiltonian = self._ham = ham
        self.options, self._full_irrep = with_subgroup_irrep(ham, options)
        self._device = checked_device(options.device)
        self._journal = Journal(self.origin)
        self._start: str | None = fingerprint(starting_states(options.start))
        self._penalty = 0.0  # one that the sector search has chosen
        self._resumed: Checkpoint | None = None
        self._orbitals: OrbitalOptimisation | None = None
        self._orbitals_converged = False if options.casscf else None
        self._optimisation: Optimisation | None = None
        self._ended: Checkpoint | None = None  # once the steps have
        self.inputs = *ham.input_files, *start_files(options.start)
        has_space = ham.molecule is not None and ham.molecule.orbitals.origin
        self.layout = RUN.with_orbitals() if has_space else RUN
        self.log = Log(0, self._describe)

    def _describe(self, log: EventLog) -> None:
        describe_settings(self.options, log)

    def resume(self, folder: Path) -> None:
        checkpoint = matching_checkpoint(folder, self._ham)
        if "start" in self.options.given and checkpoint.start not in (None, self._start):
            raise InputError(
                f"The run in {folder} did not begin with this state. Leave out {option('start')}, "
                f"or choose another {option('out')}."
            )
        options = self.options.resuming(checkpoint.options)
        self.options = replace(options, n_dets=options.n_dets or checkpoint.n_dets)
        earlier = checkpoint.result
        self._ham = earlier.hamiltonian
        self._first_hamiltonian = checkpoint.first_hamiltonian
        self._orbitals_converged = earlier.orbitals_converged
        self._start = checkpoint.start
        if not checkpoint.sector_is_settled:
            return  # no step was taken, and the search for the sector begins again
        self._resumed = checkpoint
        self._penalty = checkpoint.penalty
        self.log = self.log._replace(steps_before=earlier.steps)
        self.origin -= earlier.seconds
        self._journal = Journal(
            origin=self.origin,
            step=earlier.steps,
            entries=list(earlier.decisions),
            choices=list(earlier.choices),
            time_spent=dict(earlier.time_spent),
        )
        if checkpoint.finishing and checkpoint.finishing.serves(self.options.goal()):
            self._ended = checkpoint

    def work(self, stop: Stop) -> Work[str]:
        options = self.options
        if options.forces:
            check_plan(self._ham, casscf=options.casscf, n_roots=options.roots)
        if self._ended is None:
            limit = self.started + self.limit * options.share_of_steps
            self._ended = yield from until(limit, partial(self._optimise, limit), stop)
        if self._ended.finishing is not None:
            steps = self._ended.result.steps
            yield from reporting(self._finish(stop), lambda x: replace(x, number=steps))
        result = self._ended.result
        final = {"final_energy": result.energy, "spin_square": result.spin_square}
        if result.total_energy is not None:
            final["total_energy"] = result.total_energy
        yield Report(
            result.steps, f"E = {result.energy:.7f}, stopped by {result.stopped_by}", final
        )
        self._warn_of_doubts(result)
        return result.stopped_by

    def _open(self, seconds: float, stop: Stop) -> Work[Opening]:
        options = self.options.with_implied_accuracy()
        options = replace(options, spin_penalty=self._penalty or options.spin_penalty)
        task = Task(self._ham, options, self._device, options.policies)
        if self._resumed is not None:
            return resume_run(task, self._resumed)
        work = begin_run(task, self._journal, seconds, stop)
        opening = yield from reporting(work, lambda status: Report(0, status))
        if opening.task.options.spin_penalty != options.spin_penalty:
            self._penalty = opening.task.options.spin_penalty
        return opening

    def _optimise(self, limit: float, stop: Stop) -> Work[Checkpoint]:
        """Find the sector, optimise any orbitals, and take the steps, within the user's `limit`."""
        options, journal = self.options, self._journal
        seconds = limit - self.started
        if options.max_time is None:
            seconds = DEFAULT_SECONDS if options.open_ended else self._default_seconds
        with journal.timing("other"):
            opening = yield from until(self.started + seconds, partial(self._open, seconds), stop)
            if options.nevpt2:
                check_nevpt2(opening.task.convert(opening.roots[0]), opening.task.ham)
            if options.steps is not None:
                self.total = journal.step + options.steps * (options.roots + 1 - len(opening.roots))
            ended = yield from self._descend(opening, limit, seconds, stop)
            while (again := self._opening_below(ended.result, stop)) is not None:
                opening = again
                ended = yield from self._descend(opening, limit, seconds, stop)
            stopped_by = ended.result.stopped_by
            if options.arrangement and stopped_by not in CUT_SHORT and opening.sector_is_settled:
                ended = replace(ended, result=self._with_spin_correlations(ended.result))
        if opening.higher_spin or opening.task.holds_spin:
            warn_of_higher_spin(opening.task, opening.higher_spin, ended.result.energy)
        warn_of_spin_contamination(opening.task, ended.result.spin_square)
        needs_finish = options.forces or (options.nevpt2 and not ended.result.nevpt2s)
        if needs_finish and stopped_by not in CUT_SHORT and opening.sector_is_settled:
            return replace(ended, finishing=Finishing(options.goal(), stopped_by))
        return ended

    def _descend(
        self, opening: Opening, limit: float, seconds: float, stop: Stop
    ) -> Work[Checkpoint]:
        """Optimise any orbitals, and take the steps for so many `seconds`."""
        journal, logs = self._journal, self.options.out is not None
        deadline = self.started + seconds
        status = Report(journal.step, f"{opening.roots[-1].n_dets} determinants")
        if self._orbitals_converged is False:
            self._orbitals = OrbitalOptimisation(opening, journal, limit, logs=logs)
            self._optimisation = None
            yield status
            opening = yield from self._orbitals.run(stop)
            self._orbitals_converged = self._orbitals.alternation.has_settled
            deadline = min(limit, time.monotonic() + seconds)  # a default limit begins anew
        self._optimisation = Optimisation(opening, journal, deadline, logs_spin=logs)
        yield replace(status, number=len(self._optimisation.history))
        stopped_by = yield from until(deadline, self._optimisation.run, stop)
        if self._orbitals is not None:
            stopped_by = self._orbitals.alternation.ending(stopped_by)
        return self._checkpoint(stopped_by)

    def _opening_below(self, result: Result, stop: Stop) -> Opening | None:
        """An opening from a determinant of the survey, if the result lies above one."""
        opening = cast(Optimisation, self._optimisation).opening
        is_cut = result.stopped_by in (*CUT_SHORT, "steps", "target") or stop.reason in CUT_SHORT
        if is_cut or not opening.sector_is_settled:
            return None
        options = self.options.with_implied_accuracy()
        task = Task(result.hamiltonian, options, self._device, options.policies)
        with self._journal.timing("survey"):
            psi = start_below(task, result.energy)
        if psi is None:
            return None
        self._journal.note_choice("sector", "starts again from a determinant below its result")
        self._penalty = 0.0
        self._orbitals_converged = False if self.options.casscf else None
        survey = {
            key: x for key, x in opening.survey.items() if key not in ("arrangement", "rivals")
        }
        return Opening(task, [psi], result.history, candidates=opening.candidates, survey=survey)

    def _with_spin_correlations(self, result: Result) -> Result:
        """The result of a named arrangement, with <Si . Sj> between the survey's centres."""
        matrix = orbital_map(self._first_hamiltonian, result.hamiltonian)
        sites = [matrix @ x for x in self._first_hamiltonian.survey.sites]
        with self._journal.timing("spin correlations"):
            found = spin_correlations(cast(Optimisation, self._optimisation).shortened(), sites)
        warn_of_other_arrangement(self._first_hamiltonian, self.options.arrangement or 1, found)
        return replace(result, survey=result.survey | {"spin_correlations": found})

    def _corrected(self, result: Result, finishing: Finishing, stop: Stop) -> Work[Result]:
        roots = [result.of_root(k) for k in range(len(result.states))]
        with self._journal.timing("NEVPT2"):
            found = yield from finishing.corrections(roots, self._device, stop)
        for correction, psi in zip(found, result.states, strict=True):
            if correction.n_dets < psi.n_dets:
                self._journal.note_choice(
                    "NEVPT2",
                    f"takes NEVPT2 from {correction.n_dets} determinants, whose energy "
                    f"differs by {1e3 * correction.loss:+.2g} mHa",
                )
        return replace(result, nevpt2s=[x.energy for x in found])

    def _with_forces(self, ended: Checkpoint, finishing: Finishing, stop: Stop) -> Work[Result]:
        if finishing.descent is None:
            finishing.descent = Descent(
                ended.result.hamiltonian, ended.unmixed_roots, self.options.casscf
            )
        with self._journal.timing("forces"):
            found = yield from finishing.descent.run(self._device, stop)
            with interruptible():
                on_nuclei = found.forces().tolist()
        return replace(
            with_states(ended.result, found), forces=on_nuclei, is_stationary=found.is_converged
        )

    def _finish(self, stop: Stop) -> Work[None]:
        """Add the forces or NEVPT2. If that is cut short, the states stay as they were."""
        ended, journal = self._ended, self._journal
        assert ended is not None and ended.finishing is not None
        finishing: Finishing | None = ended.finishing
        result, stopped_by = ended.result, ended.finishing.stopped_by
        try:
            if self.options.forces:
                result = yield from self._with_forces(ended, ended.finishing, stop)
            else:
                result = yield from self._corrected(result, ended.finishing, stop)
            finishing = None
        except Interrupted as end:
            stopped_by = end.reason
        result = replace(
            result,
            stopped_by=cast(StoppedBy, stopped_by),
            seconds=journal.seconds,
            choices=list(journal.choices),
            decisions=list(journal.entries),
            time_spent=dict(journal.time_spent),
        )
        self._ended = replace(ended, result=result, finishing=finishing)

    def _warn_of_doubts(self, result: Result) -> None:
        if result.stopped_by in CUT_SHORT:
            return
        if self.options.forces and result.forces is None:
            warn_of_unfinished("the forces were found")
        elif self.options.nevpt2 and not result.nevpt2s:
            warn_of_unfinished("NEVPT2 was finished")
        elif result.fell_short and result.orbitals_converged is not False:
            warn_of_shortfall(result)
        if self._full_irrep:
            count = multiplicity(result.spin_square, sum(self._ham.n_electrons))
            warn_of_other_name(result.state, result.hamiltonian, count, self._full_irrep)

    @property
    def result(self) -> Result:
        """The result once the job has ended, over the user's orbitals unless it has its own."""
        assert self._ended is not None
        result = self._ended.result
        return result if self.options.casscf else over_orbitals_of(self._given_hamiltonian, result)

    @property
    def has_state(self) -> bool:
        return any(x is not None for x in (self._ended, self._optimisation, self._orbitals))

    def _checkpoint(self, stopped_by: StoppedBy) -> Checkpoint:
        """The steps under way: the final ones, or else a round of the orbital optimisation."""
        current = self._optimisation or cast(OrbitalOptimisation, self._orbitals).round
        result = replace(current.result(stopped_by), orbitals_converged=self._orbitals_converged)
        before = self._resumed and self._resumed.result
        if before and (before.steps, before.state.n_dets) == (result.steps, result.state.n_dets):
            result = replace(result, nevpt2s=before.nevpt2s)
        is_round = self._orbitals_converged is False
        if is_round and current.task.options.estimates:
            result = replace(result, fell_short=True)
        return Checkpoint(
            result,
            self.options.values(),
            current.users_roots(with_starts=is_round),
            self._first_hamiltonian,
            n_dets=self.options.n_dets and int(self.options.n_dets),
            start=self._start,
            penalty=float(self._penalty),
            sector_is_settled=current.opening.sector_is_settled,
            race=current.opening.race.record() if current.opening.race else None,
        )

    def checkpoint(self, stopped_by: str) -> Checkpoint:
        """The run as it stands. All ranks must call this together."""
        reason = cast(StoppedBy, stopped_by)
        if self._ended is None:
            return self._checkpoint(reason)
        if stopped_by != "running":
            return self._ended
        result = replace(self._ended.result, stopped_by=reason, seconds=self.seconds)
        return replace(self._ended, result=result)

    def files(self, stopped_by: str) -> Files:
        checkpoint = self.checkpoint(stopped_by)
        files = run_files(checkpoint, keeps_hamiltonian=True)
        molecule = checkpoint.result.hamiltonian.molecule
        if ORBITALS in self.layout.others and molecule is not None:
            files[ORBITALS] = File(
                partial(write_natural_orbitals, checkpoint.result.state, molecule)
            )
        return files
