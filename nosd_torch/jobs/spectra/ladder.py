"""The lowest state of each total spin.

The lowest spin starts from the survey's lowest solution, which has the high-spin state's orbitals
with some local spins flipped. It grows, and every other spin is projected from the determinants of
the one below it. It then needs few steps, and has nearly the same error. A spin that has too little
weight in those determinants gets its own, with M = S, from the high-spin state.

With many open shells, the sum grows without its spin rotations for as long as that gains, and
every spin is projected from it.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.loop import Report, Work
from nosd_torch.errors import InputError, option
from nosd_torch.jobs.spectra.gaps import Differences
from nosd_torch.jobs.spectra.sector import SectorRoots, Session
from nosd_torch.observables.densities import natural_orbitals
from nosd_torch.observables.energy import energy
from nosd_torch.optim.budget import default_budget, gradient_bytes
from nosd_torch.solver.policies.levels import Climb, LadderPolicy
from nosd_torch.solver.strategy.projection import late_schedule, projection_schedule
from nosd_torch.solver.strategy.size import is_complete
from nosd_torch.solver.strategy.stage import Stage, begin_stage
from nosd_torch.solver.strategy.starts import resized
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.hamiltonian.hamiltonian import with_electrons
from nosd_torch.system.meanfield import reference
from nosd_torch.system.meanfield.broken import open_pairs
from nosd_torch.system.meanfield.survey import Solution


class Ladder:
    """One sector for each spin from |M| up. No point group is used, as the irrep may change with S.

    Args:
        like: The task that gives the Hamiltonian and the options.
        max_spin: The highest spin. By default it aligns all open shells.
        earlier: The rungs over other orbitals, if any, whose states are the first starts.
    """

    def __init__(self, like: Task, max_spin: float | None, earlier: Sequence[SectorRoots]) -> None:
        self._starts = {
            (x.multiplicity, x.task.ham.n_electrons): root.psi for x in earlier for root in x.roots
        }
        self._like = like
        self._max_spin = max_spin
        self._policy = LadderPolicy()
        up, down = like.ham.n_electrons
        self._lowest = abs(up - down) / 2
        self._highest = min(up + down, 2 * like.ham.n_orbitals - up - down) / 2
        if max_spin is not None and not self._lowest <= max_spin <= self._highest:
            raise InputError(
                f"{option('max_spin')} must lie from {self._lowest:g} to {self._highest:g} here. "
                f"For lower spins, lower {option('spin')}."
            )
        self.sectors: list[SectorRoots] = []
        self._tries_late = True
        self._late: SlaterSum | None = None  # the unprojected sum of the present climb

    @property
    def _lowest_state(self) -> SlaterSum:
        return self.sectors[0].roots[0].result.state

    def _aligned_spin(self) -> float:
        """That of the high-spin state, or a higher spin if correlation has opened more shells."""
        high = self._like.ham.survey.high_spin
        opened = self._policy.open_shells(natural_orbitals(self._lowest_state)[0].tolist())
        return min(self._highest, max(opened, abs(high.spin) if high else 0) / 2)

    def _solution(self, spin: float) -> Solution | None:
        """The survey's lowest high-spin solution with M = S, if it has any."""
        solutions = self._like.ham.survey.solutions
        own = (x for x in solutions if x.kind == "high spin" and abs(x.spin) == 2 * spin)
        return min(own, key=lambda x: x.energy, default=None)

    def _needs_own_determinants(self) -> bool:
        """Whether the next rung does: it aligns many spins, or those below it suit it badly."""
        below, index = self.sectors[-1], len(self.sectors)
        spin = self._lowest + index
        is_high = index >= self._policy.first_aligned_rung and spin >= self._aligned_spin()
        if is_high or self.is_aligned(below):
            return True
        if (known := self._solution(spin)) is None:
            return False
        projector = below.task.projector(total_spin=spin)
        try:
            projected = energy(copied(below.roots[0].psi, projector), below.task.plain)
        except InputError:  # they hold nothing of that spin
            return True
        return float(projected.detach()) > known.energy

    def add_sector(self, *, is_aligned: bool) -> SectorRoots:
        """Begin the next rung. An aligned one has M = S."""
        spin = self._lowest + len(self.sectors)
        is_pure = is_aligned and spin == self._highest
        options = replace(
            self._like.options, symmetry="conjugation", total_spin=None if is_pure else spin
        )
        ham = self._like.ham
        if is_aligned:
            half = sum(ham.n_electrons) / 2
            if known := self._solution(spin):
                orbitals = reference.natural_orbitals(known.determinant)
            else:
                orbitals = natural_orbitals(self._lowest_state)[1].cpu()
            ham = with_electrons(ham, (round(half + spin), round(half - spin)), orbitals)
        task = replace(self._like, ham=ham, options=options)
        self.sectors.append(SectorRoots(task, round(2 * spin) + 1))
        return self.sectors[-1]

    def is_aligned(self, sector: SectorRoots) -> bool:
        """Whether a rung has determinants of its own."""
        return sector.task.ham.n_electrons != self._like.ham.n_electrons

    @property
    def is_whole(self) -> bool:
        """Whether every spin has a state."""
        solved = sum(bool(sector.roots) for sector in self.sectors)
        if not solved:
            return False
        top = self._max_spin
        if top is None:
            top = min(self._highest, max(self._aligned_spin(), self._lowest + 1))
        return self._lowest + solved > top

    def _first_state(self, task: Task, session: Session) -> Work[SlaterSum]:
        """A few determinants around the lowest mean field, led off the plateau where they begin."""
        seed = task.options.seed
        centres = [task.ham.survey.lowest.determinant]
        psi = task.fresh(self._policy.first_size, seed, task.projector(), centres)
        stage = begin_stage(
            task, psi, [], projection_schedule(task, psi), method="lbfgs", seed=seed
        )
        yield from self._relax(stage, self._policy.first_steps, session)
        return copied(stage.psi, psi.projector)

    def _relax(self, stage: Stage, most_steps: int, session: Session) -> Work[None]:
        while not (self._policy.has_left_start(stage.energies, most_steps) or session.stop.reason):
            stage.step()
            yield Report(0, f"relaxing the start: E ~ {stage.energies[-1]:.5f}")

    def _grow_late(self, n_dets: int, session: Session) -> Work[None]:
        """Grow the unprojected sum. It is dropped once it projects above the last lowest rung."""
        sector, late, self._late = self.sectors[0], self._late, None
        task, root = sector.task, sector.roots[0]
        pairs = open_pairs(task.ham.survey.lowest.determinant)
        spin_policy = task.policies.spin
        if not spin_policy.projects_from_start(pairs, is_complete(root.psi, task.ham)).action:
            return
        schedule = late_schedule(root.psi.projector)
        stage = begin_stage(
            task,
            late or root.psi,
            [],
            schedule,
            method="lbfgs",
            seed=task.options.seed,
            n_dets=n_dets,
        )
        yield from self._relax(stage, self._policy.late_steps, session)
        if session.stop.reason:
            return
        stage.measure_recoupling(task)
        self._tries_late = self._policy.late_wins(stage.energies[-1], root.result.energy)
        self._late = stage.psi if self._tries_late else None
        verb = "projects every spin from" if self._tries_late else "gains nothing from"
        session.journal.note("levels", f"{verb} an unprojected sum of {n_dets} determinants")

    def _solve(self, index: int, n_dets: int, session: Session) -> Work[bool]:
        """Bring one rung to this size, and measure it there. Returns whether there was time."""
        sector = self.sectors[index]
        if index == 0 and self._tries_late and 0 < self._sizes()[0] < n_dets:
            yield from self._grow_late(n_dets, session)
            if session.stop.reason:
                return False
        follows = index > 0 and not self.is_aligned(sector)
        late = None if self.is_aligned(sector) else self._late
        steps = self._policy.steps_from_neighbour if follows else None
        steps = self._policy.steps_from_late if late else steps
        options = replace(sector.task.options, n_dets=n_dets, steps=steps)
        task = sector.task = replace(sector.task, options=options)
        if late or follows:
            psi = copied(late or self.sectors[index - 1].roots[0].psi, task.projector())
        elif sector.roots and not sector.roots[0].was_cut_short:
            psi = copied(sector.roots[0].psi)
        elif (key := (sector.multiplicity, task.ham.n_electrons)) in self._starts:
            psi = copied(self._starts[key], task.projector())
        else:
            psi = yield from self._first_state(task, session)
        spin = self._lowest + index
        session.journal.note("levels", f"solves S = {spin:g} with {n_dets} determinants")
        had_time = yield from sector.replace_lowest(resized(task, psi), session)
        lines = [x.roots[0].result.points[0] for x in self.sectors[index - 1 : index + 1]]
        if had_time and follows and self._policy.lags(*lines):
            sector.task = replace(task, options=replace(options, steps=None))
            return (yield from sector.replace_lowest(copied(sector.roots[0].psi), session))
        return had_time

    def _sizes(self) -> list[int]:
        """The size at which each rung was last finished, or zero."""
        return [
            sum(root.psi.n_dets for root in sector.roots if not root.was_cut_short)
            for sector in self.sectors
        ]

    def climb(self, session: Session) -> Work[bool]:
        """Give every spin a state as large as the lowest spin's. Returns whether there was time."""
        while not session.stop.reason:
            sizes = self._sizes()
            n_dets = max([self._policy.first_size, *sizes[:1]])
            behind = [index for index, size in enumerate(sizes) if size < n_dets]
            if behind:
                if not (yield from self._solve(behind[0], n_dets, session)):
                    break
            elif self.is_whole:
                return True
            else:
                self.add_sector(is_aligned=bool(sizes) and self._needs_own_determinants())
        return False

    def _last_climb(self, session: Session) -> Climb:
        results = [sector.roots[0].result for sector in self.sectors]
        n_dets = self._sizes()[0]
        begun = min((x.seconds for x in results[0].history if x.n_dets == n_dets), default=0.0)
        lines = [x.points[0] for x in results if len(x.points[0]) > 1]
        gain = max((line[-2].energy - line[-1].energy for line in lines), default=math.inf)
        seconds = max(x.seconds for x in results) - begun
        return Climb(n_dets, seconds, gain, session.deadline - time.monotonic())

    def refine(self, accuracy: float, session: Session) -> Work[None]:
        """Climb the ladder with ever larger sums, until each gap has this error bar."""
        while (yield from self.climb(session)):
            roots = [sector.roots[0] for sector in self.sectors]
            rungs = Differences([root.result for root in roots], is_ladder=True)
            if rungs.are_accurate(accuracy, int(rungs.energies.argmin())):
                return
            last = self._last_climb(session)
            n_dets, reason = self._policy.next_size(last)
            while n_dets and n_dets > last.n_dets and not self._fits(n_dets):
                n_dets -= 1
            if n_dets == last.n_dets or not self._policy.is_worth_growing(last):
                for root in roots:
                    root.result = replace(root.result, stopped_by="converged")
                return
            session.journal.note("levels", reason)
            if n_dets is None or not (yield from self._solve(0, n_dets, session)):
                return

    def _fits(self, n_dets: int) -> bool:
        budget = default_budget(self._like.options.memory, self._like.device)
        return all(
            gradient_bytes(x.roots[0].psi, x.task.work, n_dets) < budget for x in self.sectors
        )
