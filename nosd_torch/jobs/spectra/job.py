"""A spectrum as a job for the driver: the survey, any CASSCF, the refinement, and checkpoints."""

import time
from collections.abc import Generator, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from nosd_torch.driver.folder import Folder
from nosd_torch.driver.loop import Report, Stop, reporting
from nosd_torch.driver.records import reading
from nosd_torch.driver.signals import Interrupted, droppable
from nosd_torch.errors import InputError, option
from nosd_torch.jobs.spectra.doubts import warn_of_ending, warn_of_names, warn_of_order
from nosd_torch.jobs.spectra.ladder import Ladder
from nosd_torch.jobs.spectra.levels import Level, SpinLevels
from nosd_torch.jobs.spectra.result import Spectrum, states_of
from nosd_torch.jobs.spectra.sector import Sector, Session
from nosd_torch.jobs.spectra.shared_orbitals import optimise_shared_orbitals
from nosd_torch.jobs.spectra.store import (
    LAYOUT,
    Wanted,
    root_fields,
    root_from_fields,
    store_levels,
)
from nosd_torch.solver.perturbation.nevpt2 import HARMLESS_LOSS, correction_steps
from nosd_torch.solver.policies.levels import LevelPolicy
from nosd_torch.solver.strategy.journal import Journal
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.hamiltonian.compare import same_physics
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.record import from_record, to_record

_WORTH_A_PASS = 0.15  # the share of the time that must be left to go over the states again


def _with_share(status: str, done: float) -> Report:
    return Report(0, f"{status}: {done:.0%}")


class SpectrumJob:
    """The work of one call of `spectrum`.

    Args:
        task: It gives the Hamiltonian, the accuracy of a difference, the time limit and `nevpt2`.
        wanted: The levels.
        started: The reading of `time.monotonic` at which the call began.

    Attributes:
        steps: The steps so far, over all states and resumptions.
    """

    def __init__(self, task: Task, wanted: Wanted, started: float) -> None:
        self._first_hamiltonian = task.ham
        self._effort = task.options
        self._wanted = wanted
        self._policy = LevelPolicy()
        self._accuracy = self._policy.state_accuracy(task.options.accuracy or 0)
        self.deadline = started + task.options.time_limit
        self._journal = Journal(started)
        self._orbitals_converged = False if wanted.casscf else None
        self._rotated: Hamiltonian | None = None  # by CASSCF so far; it has no states yet
        self._task = task
        self._spins: list[SpinLevels] = []
        self._ladder: Ladder | None = None
        self.steps = 0

    def _begin(self) -> None:
        """Seed the searches over the present orbitals."""
        wanted = self._wanted
        if wanted.spin_ladder:
            self._ladder = Ladder(self._task, wanted.max_spin)
            return
        up, down = self._task.ham.n_electrons
        own = abs(up - down) + 1
        counts = wanted.counts() or {own: 3}
        counts = {own: 1 + counts.pop(own, 0)} | counts
        self._spins = [SpinLevels(self._task, *item) for item in counts.items() if item[1]]

    @property
    def _sectors(self) -> Sequence[Sector]:
        if self._ladder is not None:
            return self._ladder.sectors
        return [sector for spin in self._spins for sector in spin.sectors]

    def _levels(self) -> list[Level]:
        """The levels to report, with the ground state first."""
        if self._ladder is not None:
            rungs = [Level(x, x.roots[0]) for x in self._sectors if x.roots]
            return sorted(rungs, key=lambda x: x.root.standing.energy)
        return [level for spin in self._spins for level in spin.levels()[: spin.count]]

    def has_states(self) -> bool:
        """Whether there is anything to save yet."""
        return any(sector.roots for sector in self._sectors)

    # The work

    def _survey(self, session: Session) -> Generator[Report, None, None]:
        if self._ladder is not None:
            yield from self._ladder.climb(session)
        for spin in self._spins:
            yield from spin.survey(session)

    def _unfinished(self) -> list[Level]:
        """The states whose error bars are too wide, with the lower roots that they rest on."""
        found = {}
        contenders = [x for spin in self._spins for x in spin.contenders()]
        for level in contenders:
            for root in level.sector.roots[: level.sector.roots.index(level.root) + 1]:
                if root.needs_work(self._accuracy):
                    found[root] = Level(level.sector, root)
        return list(found.values())

    def _refine(self, session: Session) -> Generator[Report, None, None]:
        """Spend the time on the state with the widest error bar, after those below it."""
        while (unfinished := self._unfinished()) and not session.stop.reason:
            sector, root = max(unfinished, key=lambda x: x.root.standing.error_bar)
            goal = self._policy.next_goal(root.standing.error_bar, self._accuracy)
            root = next(
                x.root
                for x in unfinished
                if x.sector is sector and not goal.is_met_by(x.root.standing)
            )
            reason = f"refines {root.name.term} to {1e3 * goal.error_bar:.2g} mHa"
            session.journal.note("levels", reason)
            now = time.monotonic()
            share = (session.deadline - now) / len(unfinished)
            yield from sector.refine(root, goal, session._replace(deadline=now + share))
            yield from self._survey(session)

    def _refine_in_passes(self, session: Session) -> Generator[Report, None, None]:
        """Refine the states, and again those that ran out of time if the others have left some."""
        total = session.deadline - time.monotonic()
        while True:
            yield from self._refine(session)
            paused = [root for sector in self._sectors for root in sector.roots if root.is_paused]
            spare = session.deadline - time.monotonic()
            if not paused or session.stop.reason or spare < _WORTH_A_PASS * total:
                return
            for root in paused:
                root.is_paused = False

    def _share_orbitals(self, session: Session) -> Generator[Report, None, None]:
        yield from self._survey(session)
        if session.stop.reason:
            return
        has_settled = False
        for rotation, is_last in optimise_shared_orbitals(self._task.ham, self._levels(), session):
            self._rotated, has_settled = rotation.ham, is_last
            status = f"a rotation of the orbitals gained {rotation.gain:.1e}"
            yield Report(0, status, {"orbital_gain": rotation.gain})
        if self._rotated and not session.stop.reason:  # otherwise the states keep their orbitals
            self._task = replace(self._task, ham=self._rotated)
            self._rotated = None
            self._orbitals_converged = has_settled
            self._begin()

    def _correct(self) -> Generator[Report, None, None]:
        levels = self._levels()
        found = []
        for _, root in levels:
            work = correction_steps(root.result.state, root.result.hamiltonian, None, HARMLESS_LOSS)
            status = f"NEVPT2 of {root.name.term}"
            found.append((yield from reporting(droppable(work), partial(_with_share, status))))
        for (_, root), correction in zip(levels, found, strict=True):
            root.result = replace(root.result, nevpt2s=[correction.energy])

    def _work(self, session: Session) -> Generator[Report, None, None]:
        if not (self._spins or self._ladder):
            self._begin()
        if self._orbitals_converged is False:
            yield from self._share_orbitals(session)
        if self._ladder is not None:
            yield from self._ladder.refine(self._accuracy, session)
        else:
            yield from self._survey(session)
            yield from self._refine_in_passes(session)
        if session.stop.reason == "interrupt":
            return
        for sector in self._sectors:
            sector.separate_close_roots()
        if self._effort.nevpt2:
            yield from self._correct()

    def _numbered(self, report: Report) -> Report:
        """A report of one state, as a step of the whole job."""
        self.steps += report.step is not None
        return replace(report, number=self.steps)

    def __call__(self, stop: Stop) -> Generator[Report, None, str]:
        try:
            yield from reporting(
                self._work(Session(stop, self._journal, self.deadline)), self._numbered
            )
        except Interrupted:
            stop.reason = "interrupt"
        if not self.has_states():
            raise InputError(
                f"The run was stopped before it had any state. Raise {option('max_time')}."
            )
        levels = self._levels()
        short = [x.root for x in levels if x.root.standing.error_bar > self._accuracy]
        is_short = any(
            (x.uncertainty is None or x.uncertainty > (self._effort.accuracy or 0))
            for x in states_of(levels, with_strengths=False)
        )
        if stop.reason == "interrupt" or not self._is_whole():
            return stop.reason or "time"
        if not is_short:
            return "accuracy"
        return "converged" if all(x.result.stopped_by == "converged" for x in short) else "time"

    def _is_whole(self) -> bool:
        if self._ladder is not None:
            return self._ladder.is_whole
        return not any(spin.next_seed() for spin in self._spins)

    # The result

    def result(self, stopped_by: str) -> Spectrum:
        """The spectrum as of now."""
        states = states_of(self._levels(), with_strengths=stopped_by != "running")
        is_ladder = self._ladder is not None
        return Spectrum(
            states, stopped_by, self._journal.seconds, is_ladder, self._orbitals_converged
        )

    def warn_of_doubts(self, found: Spectrum) -> None:
        """Say what is missing from the table, or may be wrong in it."""
        is_whole = self._is_whole()
        warn_of_ending(found, is_whole=is_whole)
        for spin in self._spins:
            warn_of_order(spin, self._policy, is_whole=is_whole)
        warn_of_names(self._levels())

    # Checkpoints

    def _record(self) -> dict[str, Any]:
        return {
            "wanted": asdict(self._wanted),
            "hamiltonian": to_record(self._task.ham) if self._wanted.casscf else None,
            "rotated": self._rotated and to_record(self._rotated),
            "accuracy": float(self._effort.accuracy or 0),
            "nevpt2": bool(self._effort.nevpt2),
            "orbitals_converged": self._orbitals_converged,
            "sectors": [[root_fields(root) for root in sector.roots] for sector in self._sectors],
            "aligned": [self._ladder.is_aligned(x) for x in self._sectors] if self._ladder else [],
            "steps": self.steps,
            "seconds": self._journal.seconds,
        }

    def save(self, folder: Folder, found: Spectrum) -> None:
        """Store the checkpoint and the table, and at the end each state as a run of its own."""
        folder.save(self._record, lambda: to_record(self._first_hamiltonian), found.summary)
        found.write_table(folder.path / "spectrum.csv")
        if found.stopped_by != "running":
            store_levels(folder.path, found)

    def resume(self, folder: Folder) -> None:
        """Take up a folder's checkpoint, if it belongs to this Hamiltonian and these levels."""
        with reading(folder.path / LAYOUT.hamiltonian) as stored:
            first = from_record(stored)
        if not same_physics(first, self._first_hamiltonian):
            raise InputError(
                f"The spectrum in {folder.path} belongs to another Hamiltonian. Repeat its "
                f"command, or choose another {option('out')}."
            )
        with reading(folder.path / LAYOUT.checkpoint) as record:
            folder.check_settings(Wanted(**record["wanted"]), self._wanted)
            self._wanted = Wanted(**record["wanted"])
            self._first_hamiltonian = first
            ham = first if record["hamiltonian"] is None else from_record(record["hamiltonian"])
            if record["rotated"]:
                ham = from_record(record["rotated"])
            self._task = replace(self._task, ham=ham)
            self._orbitals_converged = record["orbitals_converged"]
            self.steps = record["steps"]
            self._journal.origin -= record["seconds"]
            self._begin()
            if record["rotated"]:  # the stored states belong to earlier orbitals
                return
            if self._ladder is None and len(record["sectors"]) != len(self._sectors):
                raise InputError(
                    f"The spectrum in {folder.path} has other sectors than this Hamiltonian gives "
                    f"now. Begin again with {option('overwrite', True)}."
                )
            for index, roots in enumerate(record["sectors"]):
                if self._ladder is not None:
                    self._ladder.add_sector(is_aligned=record["aligned"][index])
                sector = self._sectors[index]
                sector.roots += [root_from_fields(x, sector.task) for x in roots]
