"""The lowest state of each total spin, and the exchange coupling of two centres.

The spins are projected from determinants with the Hamiltonian's own M. The lowest spin grows, and
every other one starts from the determinants of the one below it. It then needs few steps, and has
nearly the same error. A high spin with all open shells aligned has too little weight in those
determinants, so it gets its own, with M = S.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.ansatz.start import broken_centres
from nosd_torch.driver.loop import Report, Work
from nosd_torch.errors import InputError, option
from nosd_torch.jobs.spectra.sector import SectorRoots, Session
from nosd_torch.observables.densities import natural_orbitals
from nosd_torch.optim.budget import default_budget, gradient_bytes
from nosd_torch.solver.policies.levels import Climb, LadderPolicy
from nosd_torch.solver.strategy.projection import projection_schedule
from nosd_torch.solver.strategy.stage import begin_stage
from nosd_torch.solver.strategy.starts import resized
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.hamiltonian.hamiltonian import with_electrons

CONVENTION = "H = -2 J S1 . S2, so that E(S) = E0 - J S (S + 1); a negative J is antiferromagnetic"


class Coupling(NamedTuple):
    """A fit of the Heisenberg model, in hartree."""

    j: float
    fitted: list[float]
    residual: float  # the largest


def exchange_coupling(spins: Sequence[float], energies: Sequence[float]) -> Coupling:
    """Fit E0 - J S (S + 1) to at least two energies, by least squares."""
    squares = np.array([s * (s + 1) for s in spins])
    slope, offset = np.polyfit(squares, energies, 1)
    fitted = offset + slope * squares
    return Coupling(-float(slope), fitted.tolist(), float(abs(fitted - energies).max()))


class Ladder:
    """One sector for each spin from |M| up. No point group is used, as the irrep may change with S.

    Args:
        like: The task that gives the Hamiltonian and the options.
        max_spin: The highest spin. By default it couples all open shells of the lowest state.
    """

    def __init__(self, like: Task, max_spin: float | None) -> None:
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

    @property
    def _lowest_state(self) -> SlaterSum:
        return self.sectors[0].roots[0].result.state

    def _aligned_spin(self) -> float:
        """The spin with all open shells of the lowest state parallel."""
        occupations = natural_orbitals(self._lowest_state)[0].tolist()
        return min(self._highest, self._policy.open_shells(occupations) / 2)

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
        centres = broken_centres(task.ham) or [task.ham.reference]
        psi = task.fresh(self._policy.first_size, seed, task.projector(), centres)
        stage = begin_stage(
            task, psi, [], projection_schedule(task, psi), method="lbfgs", seed=seed
        )
        while not (self._policy.has_left_start(stage.energies) or session.stop.reason):
            stage.step()
            yield Report(0, f"relaxing the start: E ~ {stage.energies[-1]:.5f}")
        return copied(stage.psi, psi.projector)

    def _solve(self, index: int, n_dets: int, session: Session) -> Work[bool]:
        """Bring one rung to this size, and measure it there. Returns whether there was time."""
        sector = self.sectors[index]
        follows = index > 0 and not self.is_aligned(sector)
        steps = self._policy.steps_from_neighbour if follows else None
        options = replace(sector.task.options, n_dets=n_dets, steps=steps)
        task = sector.task = replace(sector.task, options=options)
        if follows:
            psi = copied(self.sectors[index - 1].roots[0].psi, task.projector())
        elif sector.roots and not sector.roots[0].was_cut_short:
            psi = copied(sector.roots[0].psi)
        else:
            psi = yield from self._first_state(task, session)
        spin = self._lowest + index
        session.journal.note("levels", f"solves S = {spin:g} with {n_dets} determinants")
        return (yield from sector.replace_lowest(resized(task, psi), session))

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
                spin = self._lowest + len(sizes)
                is_high = len(sizes) >= self._policy.first_aligned_rung
                self.add_sector(is_aligned=is_high and spin >= self._aligned_spin())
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
        """Climb the ladder with ever larger sums, until each rung has this error bar."""
        while (yield from self.climb(session)):
            roots = [sector.roots[0] for sector in self.sectors]
            if all(root.standing.error_bar <= accuracy for root in roots):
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
