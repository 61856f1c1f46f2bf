"""The Hamiltonian in Cholesky form, with a frozen core put back, as AFQMC programs take it."""

import numpy as np
from numpy.typing import NDArray

from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.hamiltonian.storage import factorise, pack_pairs, pair_numbers
from nosd_torch.kernels.integrals import Dense

Array = NDArray[np.float64]


def cholesky_form(ham: Hamiltonian) -> tuple[float, Array, Array]:
    """The constant, h (m, m) and real vectors (m * m, x), with frozen orbitals first."""
    molecule, two_body, size = ham.molecule, ham.integrals.two_body, ham.n_orbitals
    core, one_body = ham.integrals.core, ham.integrals.one_body[0].numpy()
    if molecule is not None and molecule.core_coeff.size:
        from pyscf import ao2mo

        mol, orbitals = molecule.build(), np.hstack([molecule.core_coeff, molecule.mo_coeff])
        size, core, one_body = (
            orbitals.shape[1],
            float(mol.energy_nuc()),
            orbitals.T @ molecule.hcore @ orbitals,
        )
        packed, signs = factorise(ao2mo.full(mol, orbitals))
    elif isinstance(two_body, Dense):
        packed, signs = factorise(pack_pairs(two_body.block(0, 0).numpy(), size))
    else:
        p, q = np.tril_indices(size)
        packed, signs = two_body.vectors.numpy()[p, :, q], two_body.signs.numpy()
    if np.abs(packed[:, signs < 0]).max(initial=0) > 1e-4:
        raise InputError(
            "The interaction is attractive, so it has no real Cholesky vectors. Export the state "
            "alone, with nosd.export."
        )
    return core, one_body, np.ascontiguousarray(packed[pair_numbers(size).ravel()][:, signs > 0])
