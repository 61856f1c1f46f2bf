"""Optimise one state: which optimizer takes the next step, when to grow, and when it is done."""

from collections.abc import Sequence

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import warn
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.workers import agree
from nosd_torch.optim.base import StateOptimizer
from nosd_torch.optim.budget import default_budget, eidos_unknowns, gradient_bytes
from nosd_torch.optim.eidos import EIDOS
from nosd_torch.optim.lbfgs import LBFGS
from nosd_torch.strategy.options import Effort, default_tolerance

_WINDOW = 20  # steps over which progress is judged
_SLOW = 1e-4  # hartree: the state grows when a window gains less, and little beside the last growth
_STALL = 10  # gains below this many tolerances count as none
_ENOUGH = 5e-5  # hartree: an open-ended run stops growing when the last growth gained less
_OPENING = 6  # EIDOS steps that bring random orbitals within reach of L-BFGS
_CHEAP = 600  # unknowns up to which an EIDOS step costs about as much as a gradient
_SINGLE_FROM = 20_000  # kets times orbitals times bras, from which single precision pays


class Search:
    """With no size given, the state grows by half whenever it stalls."""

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
        self.converged = False
        self._budget = agree(default_budget(effort.memory, psi.coeffs.device))
        self._before_growth = float("inf")
        self._warned = False
        self._opening = (
            _OPENING if cold and effort.optimizer == "auto" and self._eidos_is_cheap() else 0
        )
        self._use(eidos=effort.optimizer == "eidos" or self._opening > 0)

    def _eidos_is_cheap(self) -> bool:
        return eidos_unknowns(self.psi) <= _CHEAP

    def _use(self, *, eidos: bool) -> None:
        psi, effort = self.psi, self.effort
        self._energies: list[float] = []
        self.optimizer: StateOptimizer
        single = (
            psi.n_dets**2 * psi.n_images * psi.n_orbitals >= _SINGLE_FROM and psi.n_orbitals > 12
        )
        if eidos:
            self.optimizer = EIDOS(
                psi,
                self.ham,
                seed=effort.seed,
                memory=effort.memory,
                mixed_precision=single,
                below=self.below,
            )
        else:
            self.optimizer = LBFGS(psi, self.ham, mixed_precision=single, below=self.below)

    def _may_grow(self, energy: float) -> bool:
        psi, effort = self.psi, self.effort
        worthwhile = self._before_growth - energy > (
            _ENOUGH if effort.open_ended else _STALL * self.tolerance
        )
        fits = gradient_bytes(psi, self.ham, psi.n_dets * 3 // 2 + 1) < self._budget
        return effort.n_dets is None and worthwhile and fits

    def step(self) -> float:
        """Take a step, and return the optimizer's energy."""
        energies = self._energies
        stalled = False
        if len(energies) > _WINDOW:
            slow = max(
                _STALL * self.tolerance, min(_SLOW, (self._before_growth - energies[-1]) / 10)
            )
            stalled = energies[-1 - _WINDOW] - energies[-1] < slow
        if stalled and self._may_grow(energies[-1]):
            self._before_growth = energies[-1]
            self.psi.grow((self.psi.n_dets + 1) // 2, seed=self.effort.seed)
            self._use(eidos=self.effort.optimizer == "eidos")
        elif self._opening and len(energies) == self._opening:
            self._opening = 0
            self._use(eidos=False)
        exact = self.optimizer.exact
        energy = self.optimizer.step()
        if self.optimizer.rejection and not self._warned:
            self._warned = True
            warn(
                f"A step was undone because {self.optimizer.rejection}. The energy reported stays "
                "variational."
            )
        energies = self._energies
        energies += [energy]
        if exact and len(energies) > _WINDOW and energies[-1 - _WINDOW] - energy < self.tolerance:
            self.converged = not self._may_grow(energy)
        return energy
