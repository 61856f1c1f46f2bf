"""Relate the orbitals of two Hamiltonians."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.hamiltonian.molecule import Molecule
from nosd_torch.hamiltonian.symmetry import violation
from nosd_torch.kernels.linalg import eye


def _local(molecule: Molecule) -> NDArray[np.float64]:
    """The orbitals over Loewdin's atomic orbitals, which move with their atoms."""
    values, vectors = np.linalg.eigh(molecule.build().intor_symmetric("int1e_ovlp"))
    return np.asarray(vectors * np.sqrt(values.clip(min=0)) @ vectors.T @ molecule.mo_coeff)


def orbital_map(old: Hamiltonian, new: Hamiltonian) -> Tensor:
    """The orthogonal matrix that carries orbitals over from `old`.

    Without atoms it is the identity.
    """
    if (old.n_orbitals, old.n_electrons) != (new.n_orbitals, new.n_electrons):
        raise InputError(
            f"A state of {old} does not fit {new}. Use the same basis, charge, spin and frozen "
            "core."
        )
    if (
        old.molecule is None
        or new.molecule is None
        or old.molecule.mo_coeff.shape != new.molecule.mo_coeff.shape
    ):
        return eye(new.n_orbitals, new.integrals.one_body[0])
    left, _, right = np.linalg.svd(_local(new.molecule).T @ _local(old.molecule))
    return torch.from_numpy(left @ right)


def same_physics(old: Hamiltonian, new: Hamiltonian) -> bool:
    """Whether the two differ in nothing but the phases and mixing of a molecule's orbitals."""
    if (old.n_orbitals, old.n_electrons) != (new.n_orbitals, new.n_electrons):
        return False
    # A frozen core is only as reproducible as the SCF that made it.
    tolerance = 1e-5 if old.molecule and old.molecule.core_coeff.size else 1e-8
    return (
        abs(old.integrals.core - new.integrals.core) < tolerance
        and violation(old.integrals, orbital_map(old, new), new.integrals) < tolerance
    )
