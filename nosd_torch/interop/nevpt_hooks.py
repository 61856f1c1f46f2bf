"""What PySCF's `mrpt.NEVPT` asks of a solver that has no dense vector."""

from typing import Any

from nosd_torch.errors import InputError
from nosd_torch.interop.ci_state import CIState, real_array
from nosd_torch.solver.perturbation.active_state import ActiveState, adjoint
from nosd_torch.solver.perturbation.classes import ADDITION, REMOVAL

_MOST_DENSE_ORBITALS = 8  # up to here, PySCF's own contractions of the dense vector are quick


class NevptHooks:
    """The densities and the two intermediates of `mrpt.NEVPT`, from the determinants.

    PySCF holds several arrays of m^6 numbers, so `nosd.nevpt2` reaches larger spaces.
    """

    result: Any
    _active_state: tuple[CIState, ActiveState] | None = None

    def _state_of(self, ci: Any) -> ActiveState:
        if not isinstance(ci, CIState) or ci.integrals is None:
            raise InputError(
                "NEVPT2 needs the state that this solver has found. Run mc.kernel() again, or use "
                "nosd.nevpt2(psi, nosd.Hamiltonian.from_pyscf(mc))."
            )
        if self._active_state is None or self._active_state[0] is not ci:
            self._active_state = ci, ActiveState(ci, ci.integrals)
        return self._active_state[1]

    def _make_dm123(self, ci: Any, *_: Any) -> list[Any]:
        """The means of E_pq, of E_pq E_rs and of E_pq E_rs E_tu."""
        state = self._state_of(ci)
        factors = ["a+1 b-1", "c+2 d-2", "e+3 f-3"]
        return [
            real_array(state.matrix(" ".join(factors[:n]), "", "abcdef"[: 2 * n]))
            for n in (1, 2, 3)
        ]

    def _intermediate(self, tag: str, norb: int, nelec: Any, ci: Any) -> Any:
        string = {"A16": REMOVAL, "A22": ADDITION}[tag]
        matrix = self._state_of(ci).matrix(adjoint(string), string, "xyzabc", commutator=True)
        if tag == "A22":  # PySCF asks for this one last
            self._active_state = None
        return real_array(matrix)

    @property
    def nevpt_intermediate(self) -> Any:
        """The function that gives PySCF's matrices A16 and A22, or None for a small space."""
        is_large = self.result and self.result.hamiltonian.n_orbitals > _MOST_DENSE_ORBITALS
        return self._intermediate if is_large else None
