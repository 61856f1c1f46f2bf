"""The Hamiltonian in Cholesky form for AFQMC programs, with or without inactive orbitals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from pyscf import ao2mo

from nosd_torch.errors import InputError
from nosd_torch.kernels.integrals import Dense, Factored, Integrals
from nosd_torch.system.hamiltonian.basis_integrals import BasisIntegrals
from nosd_torch.system.hamiltonian.full_basis import canonical_orbitals
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.molecule import Molecule
from nosd_torch.system.hamiltonian.storage import (
    CHOLESKY_TOLERANCE,
    factorise,
    pack_pairs,
    pair_numbers,
)
from nosd_torch.system.hamiltonian.transforms import freeze
from nosd_torch.system.types import Array

_NEGLIGIBLE_VECTOR = 1e-4  # a vector of negative sign with smaller elements is rounding noise


class NoCholeskyForm(InputError):
    """AFQMC programs cannot take this Hamiltonian at all."""


class Cholesky(NamedTuple):
    """H = core + h + 1/2 sum_x (L_x)^2 in normal order.

    Its orbitals are `n_core` core orbitals, then the active ones, then any external ones.
    """

    core: float
    one_body: Array  # (M, M)
    vectors: Array  # (M * M, x)
    n_core: int = 0

    def active(self, ham: Hamiltonian) -> Hamiltonian:
        """These arrays as a Hamiltonian for the states of `ham`, with its core frozen again."""
        size, kept = len(self.one_body), self.n_core + ham.n_orbitals
        h = torch.from_numpy(self.one_body[:kept, :kept])
        vectors = torch.from_numpy(self.vectors).view(size, size, -1)[:kept, :kept].mT.contiguous()
        whole = Integrals(
            self.core, (h, h), Factored(vectors, h.new_ones(vectors.shape[1])), (h, h)
        )
        frozen = torch.arange(kept, device="cpu") < self.n_core
        integrals = freeze(whole, frozen) if self.n_core else whole
        return replace(ham, integrals=replace(integrals, density=ham.integrals.density))


def _real_vectors(packed: Array, signs: Array, size: int) -> Array:
    if np.abs(packed[:, signs < 0]).max(initial=0) > _NEGLIGIBLE_VECTOR:
        raise NoCholeskyForm(
            "The interaction is attractive, so it has no real Cholesky vectors. Export the state "
            "alone, with nosd.export."
        )
    return np.ascontiguousarray(packed[:, signs > 0][pair_numbers(size).ravel()])


def _require_spin_free(ham: Hamiltonian) -> None:
    if not ham.spin_free:
        raise NoCholeskyForm(
            "AFQMC needs the same integrals for both spins. Build the Hamiltonian from restricted "
            "orbitals."
        )


def _with_core(ham: Hamiltonian, molecule: Molecule) -> Cholesky:
    """The form over the core and the active orbitals.

    Its constant is the constant of `ham` less the energy of the core electrons. It therefore keeps
    the interaction of the nuclei with any point charges.
    """
    orbitals = np.hstack([molecule.core_coeff, molecule.mo_coeff])
    vectors = _real_vectors(*factorise(ao2mo.full(molecule.build(), orbitals)), orbitals.shape[1])
    one_body = orbitals.T @ molecule.hcore @ orbitals
    form = Cholesky(0.0, one_body, vectors, molecule.core_coeff.shape[1])
    return form._replace(core=ham.integrals.core - form.active(ham).integrals.core)


def cholesky_form(
    ham: Hamiltonian, *, active_only: bool, tolerance: float = CHOLESKY_TOLERANCE
) -> Cholesky:
    """The Hamiltonian as it was solved, or with its frozen core put back."""
    _require_spin_free(ham)
    molecule = ham.molecule
    two_body = ham.integrals.two_body
    size = ham.n_orbitals
    if molecule is not None and molecule.core_coeff.size and not active_only:
        return _with_core(ham, molecule)
    if isinstance(two_body, Dense):
        packed, signs = factorise(pack_pairs(two_body.block(0, 0).numpy(), size), tolerance)
    else:
        p, q = np.tril_indices(size)
        packed, signs = two_body.vectors.numpy()[p, :, q], two_body.signs.numpy()
    return Cholesky(
        ham.integrals.core, ham.integrals.one_body[0].numpy(), _real_vectors(packed, signs, size)
    )


def with_canonical_core(ham: Hamiltonian, density: Array) -> Molecule:
    """The molecule with its core sorted by energy, for a state of this active density (m, m)."""
    assert ham.molecule is not None
    core = canonical_orbitals(ham.molecule, density).core.orbitals
    return replace(ham.molecule, orbitals=replace(ham.molecule.orbitals, core=core))


def full_basis_form(molecule: Molecule, tolerance: float = CHOLESKY_TOLERANCE) -> Cholesky:
    """The form over all orbitals but the frozen ones, which must be the first of the core.

    With density fitting, the vectors are those of the fit, and `tolerance` plays no part.
    """
    basis = BasisIntegrals.of(molecule)
    space = molecule.orbitals
    orbitals = np.hstack([space.core[:, space.n_frozen :], space.active, space.external])
    size = orbitals.shape[1]
    constant, fock = basis.with_core(space.core[:, : space.n_frozen])
    if basis.is_fitted:
        vectors = basis.fitted_vectors(orbitals, orbitals).reshape(-1, size**2).T.copy()
    else:
        vectors = _real_vectors(*factorise(basis.packed(orbitals), tolerance), size)
    return Cholesky(constant, orbitals.T @ fock @ orbitals, vectors, space.n_correlated_core)
