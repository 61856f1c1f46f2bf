"""ipie's phaseless propagator, with its two matrix products done for all walkers at once.

The fields, the force bias, the weights and the constraint remain ipie's. Importing this needs ipie.
"""

from typing import Any

import numpy as np
import torch
from ipie.propagation.phaseless_generic import PhaselessGeneric

from nosd_torch.kernels.fused.exponential import Exponential
from nosd_torch.kernels.linalg import real_matmul

_WORST_CONDITION = 100.0  # of a walker's orbitals, which are rounded to single precision


def _columns(walkers: Any) -> torch.Tensor:
    """The orbitals of both spins side by side. Restricted walkers have only the first."""
    blocks = [walkers.phia] if walkers.rhf else [walkers.phia, walkers.phib]
    return torch.from_numpy(np.concatenate(blocks, axis=2))


def _set_columns(walkers: Any, columns: torch.Tensor) -> None:
    walkers.phia[:] = columns[:, :, : walkers.nup].numpy()
    if not walkers.rhf:
        walkers.phib[:] = columns[:, :, walkers.nup :].numpy()


class BatchedPropagator(PhaselessGeneric):
    """The propagator for real Cholesky vectors, and a Hamiltonian that does not depend on spin.

    Attributes:
        stable_steps: The steps that walkers can take between orthonormalisations. Deep core
            orbitals make them few.
    """

    def build(self, hamiltonian: Any, *others: Any) -> None:
        """Prepare the one-body propagator and the Cholesky vectors."""
        super().build(hamiltonian, *others)
        self._half_step = torch.from_numpy(self.expH1[0].real.copy())
        growth = 2 * np.log(np.linalg.cond(self.expH1[0]))  # of the condition number, in one step
        self.stable_steps = max(1, int(np.log(_WORST_CONDITION) / max(growth, 1e-3)))
        size = hamiltonian.nbasis
        vectors = torch.from_numpy(hamiltonian.chol).view(size, size, -1)
        self._exponential = Exponential(vectors, self.exp_nmax)

    def propagate_walkers_one_body(self, walkers: Any) -> None:
        """Apply half a step of the one-body propagator."""
        columns = _columns(walkers).transpose(0, 1)
        moved = real_matmul(self._half_step, columns.flatten(1))
        _set_columns(walkers, moved.view(columns.shape).transpose(0, 1))

    def apply_VHS(self, walkers: Any, hamiltonian: Any, xshifted: Any) -> None:
        """Apply the exponential of the two-body part, for the shifted fields (X, W)."""
        weights = torch.from_numpy(self.isqrt_dt * xshifted.T)
        _set_columns(walkers, self._exponential(weights, _columns(walkers)))
