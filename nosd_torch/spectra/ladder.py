"""The lowest state of each total spin, and the exchange coupling of two centres.

All spins are projected from determinants with the same numbers of up and down electrons, and each
starts from its neighbour's. Their errors are then alike, and largely cancel in the gaps.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nosd_torch.ansatz.edit import copied
from nosd_torch.driver.loop import Report
from nosd_torch.errors import InputError, option
from nosd_torch.observables.densities import natural_orbitals
from nosd_torch.spectra.sector import Sector, Session
from nosd_torch.strategy.options import Problem
from nosd_torch.strategy.sector_search import Choice
from nosd_torch.strategy.starts import first_root
from nosd_torch.strategy.task import Task

CONVENTION = "H = -2 J S1 . S2, so that E(S) = E0 - J S (S + 1); a negative J is antiferromagnetic"

_OPEN_SHELL = 0.2  # a natural occupation further than this from 0 and 2 is that of an open shell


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
        like: The task that gives the Hamiltonian and the effort.
        max_spin: The highest spin. By default it couples all open shells of the lowest state.
    """

    def __init__(self, like: Task, max_spin: float | None) -> None:
        self._like = like
        self._max_spin = max_spin
        up, down = like.ham.n_electrons
        self._lowest = abs(up - down) / 2
        self._highest = min(up + down, 2 * like.ham.n_orbitals - up - down) / 2
        if max_spin is not None and not self._lowest <= max_spin <= self._highest:
            raise InputError(
                f"{option('max_spin')} must lie from {self._lowest:g} to {self._highest:g} here. "
                f"For lower spins, lower {option('spin')}."
            )
        self.sectors: list[Sector] = []

    def add_sector(self) -> Sector:
        """Begin the next rung."""
        spin = self._lowest + len(self.sectors)
        task = replace(self._like, problem=Problem(symmetry="conjugation", total_spin=spin))
        self.sectors.append(Sector(task, round(2 * spin) + 1))
        return self.sectors[-1]

    def _n_rungs(self) -> int:
        top = self._max_spin
        if top is None:
            occupations = natural_orbitals(self.sectors[0].roots[0].result.state)[0]
            n_open = int(((occupations - 1).abs() < 1 - _OPEN_SHELL).sum())
            top = min(self._highest, max(n_open / 2, self._lowest + 1))
        return int(top - self._lowest) + 1

    @property
    def is_whole(self) -> bool:
        """Whether every spin has a state."""
        solved = sum(bool(sector.roots) for sector in self.sectors)
        return solved > 0 and solved >= self._n_rungs()

    def climb(self, session: Session) -> Generator[Report, None, None]:
        """Solve each spin roughly, from the one below it."""
        while not (session.stop.reason or self.is_whole):
            is_begun = self.sectors and not self.sectors[-1].roots
            sector = self.sectors[-1] if is_begun else self.add_sector()
            task = sector.task
            if len(self.sectors) > 1:
                psi = copied(self.sectors[-2].roots[0].psi, task.projector())
            else:
                psi = first_root(Choice(task, task.projector()), [], session.journal)
            yield from sector.add(psi, session)
