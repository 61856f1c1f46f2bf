"""The division of a molecule's orbitals into core, active and external ones."""

from dataclasses import dataclass

import numpy as np

from nosd_torch.system.types import Array

_LINEAR_DEPENDENCE = 1e-6
"""PySCF's mean fields drop the eigenvectors of the overlap matrix whose eigenvalues are smaller."""


@dataclass(frozen=True, eq=False)
class OrbitalSpace:
    """Three blocks of orthonormal orbitals, as columns of coefficients over the atomic orbitals.

    Attributes:
        core: The orbitals that are doubly occupied in every determinant; (AOs, n_core).
        active: The orbitals that the Hamiltonian and its states refer to; (AOs, m).
        external: The orbitals that are empty in every determinant; (AOs, n_external). Only an
            active space has any.
        n_correlated_core: How many of the highest core orbitals NEVPT2 and AFQMC correlate. The
            others are frozen there too.
        origin: Where the active orbitals come from, in words, if `active` chose them.
    """

    core: Array
    active: Array
    external: Array
    n_correlated_core: int = 0
    origin: str = ""

    @property
    def has_outer_correlation(self) -> bool:
        """Whether NEVPT2 and AFQMC have any orbitals to correlate beside the active ones."""
        return bool(self.external.size or self.n_correlated_core)

    @property
    def n_frozen(self) -> int:
        """The number of core orbitals that no method correlates."""
        return int(self.core.shape[1]) - self.n_correlated_core


def orthogonal_complement(orbitals: Array, overlap: Array) -> Array:
    """Orthonormal orbitals (AOs, k) that span the rest of the basis, beside `orbitals` (AOs, n).

    `overlap` is that of the atomic orbitals. Directions that a mean field would drop as linearly
    dependent are left out, so n + k may be less than the number of atomic orbitals.
    """
    projected = np.eye(len(overlap)) - orbitals @ orbitals.T @ overlap
    values, vectors = np.linalg.eigh(projected.T @ overlap @ projected)
    kept = values > _LINEAR_DEPENDENCE
    return np.ascontiguousarray(projected @ vectors[:, kept] / np.sqrt(values[kept]))
