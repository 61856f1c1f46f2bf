"""Optimise one state: which optimizer takes the next step, when to grow, and when it is done."""

import math
from collections.abc import Sequence

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import warn
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.workers import agree
from nosd_torch.optim.base import StateOptimizer
from nosd_torch.optim.budget import default_budget, eidos_unknowns, gradient_bytes
from nosd_torch.optim.eidos import EIDOS
from nosd_torch.optim.lbfgs import LBFGS
from nosd_torch.optim.split import split
from nosd_torch.strategy import constants
from nosd_torch.strategy.options import Effort
from nosd_torch.strategy.size import (
    default_tolerance,
    growth_pays,
    is_complete,
    next_size,
    step_cost,
    wants_single,
)


class Search:
    """Steps of one state. Once it has `slowed`, the next step `grows` it, unless it has a size."""

    def __init__(
        self,
        psi: SlaterSum,
        ham: Hamiltonian,
        effort: Effort,
        below: Sequence[SlaterSum] = (),
        *,
        cold: bool = False,
    ) -> None:
        """`cold` says that the orbitals are random."""
        self.psi, self.ham, self.effort, self.below = psi, ham, effort, below
        self.tolerance = default_tolerance(ham) if effort.tolerance is None else effort.tolerance
        self.converged = self.slowed = self.grows = False
        self._budget = agree(default_budget(effort.memory, psi.coeffs.device))
        self._before_growth = math.inf
        self._warned = False
        cheap = eidos_unknowns(psi) <= constants.CHEAP_EIDOS
        self._opening = cold and effort.optimizer == "auto" and cheap
        self._use(eidos=effort.optimizer == "eidos" or self._opening)

    def _use(self, *, eidos: bool) -> None:
        psi, ham, effort, single = self.psi, self.ham, self.effort, wants_single(self.psi)
        self._energies: list[float] = []
        self.optimizer: StateOptimizer
        if eidos:
            self.optimizer = EIDOS(
                psi,
                ham,
                seed=effort.seed,
                memory=effort.memory,
                mixed_precision=single,
                below=self.below,
            )
        else:
            self.optimizer = LBFGS(psi, ham, mixed_precision=single, below=self.below)

    @property
    def steps_at_size(self) -> int:
        """The steps since the last growth."""
        return len(self._energies)

    def _gained_less(self, amount: float) -> bool:
        energies, window = self._energies, constants.WINDOW
        return len(energies) > window and energies[-1 - window] - energies[-1] < amount

    def _may_grow(self) -> bool:
        if self.effort.n_dets is not None:
            return False
        least = constants.ENOUGH if self.effort.open_ended else constants.STALL * self.tolerance
        worthwhile = self._before_growth - self._energies[-1] > least
        return (
            worthwhile
            and gradient_bytes(self.psi, self.ham, next_size(self.psi.n_dets)) < self._budget
        )

    def _has_slowed(self) -> bool:
        psi, ham = self.psi, self.ham
        if self._gained_less(constants.STALL * self.tolerance):
            return True
        if is_complete(psi, ham) and not self.effort.estimates:
            return False
        first = self._before_growth == math.inf
        energies = (
            self._energies[constants.OPENING_STEPS :]
            if first
            else [self._before_growth, *self._energies]
        )
        now, later = (
            step_cost(psi, ham, n, self.effort.optimizer)
            for n in (psi.n_dets, next_size(psi.n_dets))
        )
        return growth_pays(
            energies, later / now * (constants.PATIENCE if self.effort.estimates else 1)
        )

    def _grow(self) -> None:
        psi, effort, self._before_growth = self.psi, self.effort, self._energies[-1]
        single = not self.optimizer.exact
        split(
            psi, self.ham, next_size(psi.n_dets), seed=effort.seed, single=single, below=self.below
        )
        self._use(eidos=effort.optimizer == "eidos")

    def step(self) -> float:
        """Take a step, and return the optimizer's energy."""
        if self.grows:
            self._grow()
        elif self._opening and len(self._energies) == constants.EIDOS_OPENING:
            self._opening = False
            self._use(eidos=False)
        exact, energy = self.optimizer.exact, self.optimizer.step()
        if self.optimizer.rejection and not self._warned:
            self._warned = True
            warn(
                f"A step was undone because {self.optimizer.rejection}. The energy reported stays "
                "variational."
            )
        self._energies.append(energy)
        may_grow = self._may_grow()
        self.slowed = (may_grow or self.effort.estimates) and self._has_slowed()
        self.grows = may_grow and self.slowed
        self.converged = exact and not self.grows and self._gained_less(self.tolerance)
        return energy
