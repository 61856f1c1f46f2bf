"""The Hamiltonian in Cholesky form, with or without its frozen core, as AFQMC programs take it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.hamiltonian.molecule import Molecule
from nosd_torch.hamiltonian.storage import factorise, pack_pairs, pair_numbers
from nosd_torch.hamiltonian.transforms import freeze
from nosd_torch.kernels.integrals import Dense, Factored, Integrals

Array = NDArray[np.float64]

_NEGLIGIBLE_VECTOR = 1e-4  # a vector of negative sign with smaller elements is rounding noise


class NoCholeskyForm(InputError):
    """AFQMC programs cannot take this Hamiltonian at all."""


class Cholesky(NamedTuple):
    """H = core + h + 1/2 sum_x (L_x)^2 in normal order, with any frozen orbitals first."""

    core: float
    one_body: Array  # (m, m)
    vectors: Array  # (m * m, x)

    def active(self, ham: Hamiltonian) -> Hamiltonian:
        """These arrays as a Hamiltonian for the states of `ham`, with its core frozen again."""
        h = torch.from_numpy(self.one_body)
        size = len(h)
        vectors = torch.from_numpy(self.vectors).view(size, size, -1).mT.contiguous()
        whole = Integrals(
            self.core, (h, h), Factored(vectors, h.new_ones(vectors.shape[1])), (h, h)
        )
        frozen = torch.arange(size, device="cpu") < size - ham.n_orbitals
        integrals = freeze(whole, frozen) if frozen.any() else whole
        return replace(ham, integrals=replace(integrals, density=ham.integrals.density))


def _real_vectors(packed: Array, signs: Array, size: int) -> Array:
    if np.abs(packed[:, signs < 0]).max(initial=0) > _NEGLIGIBLE_VECTOR:
        raise NoCholeskyForm(
            "The interaction is attractive, so it has no real Cholesky vectors. Export the state "
            "alone, with nosd.export."
        )
    return np.ascontiguousarray(packed[pair_numbers(size).ravel()][:, signs > 0])


def _with_core(ham: Hamiltonian, molecule: Molecule) -> Cholesky:
    """The form over the core and the active orbitals.

    Its constant is the constant of `ham` less the energy of the core electrons. It therefore keeps
    the interaction of the nuclei with any point charges.
    """
    from pyscf import ao2mo

    orbitals = np.hstack([molecule.core_coeff, molecule.mo_coeff])
    vectors = _real_vectors(*factorise(ao2mo.full(molecule.build(), orbitals)), orbitals.shape[1])
    form = Cholesky(0.0, orbitals.T @ molecule.hcore @ orbitals, vectors)
    return form._replace(core=ham.integrals.core - form.active(ham).integrals.core)


def cholesky_form(ham: Hamiltonian, *, active_only: bool) -> Cholesky:
    """The Hamiltonian as it was solved, or with its frozen core put back."""
    if not ham.spin_free:
        raise NoCholeskyForm(
            "AFQMC needs the same integrals for both spins. Build the Hamiltonian from restricted "
            "orbitals."
        )
    molecule = ham.molecule
    two_body = ham.integrals.two_body
    size = ham.n_orbitals
    if molecule is not None and molecule.core_coeff.size and not active_only:
        return _with_core(ham, molecule)
    if isinstance(two_body, Dense):
        packed, signs = factorise(pack_pairs(two_body.block(0, 0).numpy(), size))
    else:
        p, q = np.tril_indices(size)
        packed, signs = two_body.vectors.numpy()[p, :, q], two_body.signs.numpy()
    return Cholesky(
        ham.integrals.core, ham.integrals.one_body[0].numpy(), _real_vectors(packed, signs, size)
    )
