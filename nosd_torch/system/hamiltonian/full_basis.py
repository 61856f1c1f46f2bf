"""From a Hamiltonian of an active space back to the core and the external orbitals around it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nosd_torch.errors import InputError, option
from nosd_torch.system.hamiltonian.basis_integrals import BasisIntegrals
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.system.hamiltonian.molecule import Molecule
from nosd_torch.system.hamiltonian.orbital_space import OrbitalSpace
from nosd_torch.system.hamiltonian.symmetry import verified
from nosd_torch.system.meanfield.reference import canonical, densities
from nosd_torch.system.orbitals.operations import (
    Eigenorbitals,
    abelian_operations,
    eigenorbitals,
    preserving,
)
from nosd_torch.system.types import Array

_SAME_ENERGY = 1e-6  # hartree
_ORTHONORMAL = 1e-7


def require_inactive_orbitals(ham: Hamiltonian, purpose: str) -> Molecule:
    """The molecule of a Hamiltonian that has an active space, and one set of integrals for it."""
    molecule = molecule_of(ham, purpose)
    space = molecule.orbitals
    if not (space.origin or space.has_outer_correlation):
        raise InputError(
            f"{purpose} needs an active space, but this Hamiltonian has no orbitals outside its "
            f"own. Choose one, as with {option('active', 'auto')}."
        )
    if not ham.spin_free:
        raise InputError(f"{purpose} needs the same integrals for both spins.")
    return molecule


def checked_integrals(ham: Hamiltonian, purpose: str) -> BasisIntegrals:
    """The integrals over the whole basis, if they give the reference determinant its energy."""
    molecule = molecule_of(ham, purpose)
    basis = BasisIntegrals.of(molecule)
    rebuilt = basis.of_active_space(molecule.core_coeff, molecule.mo_coeff)
    difference = rebuilt.mean_field(densities(ham.reference.occupied))[0] - ham.reference_energy
    if not abs(difference) < _SAME_ENERGY:
        raise InputError(
            f"{purpose} needs integrals outside the active space, but those of the molecule change "
            f"the mean-field energy by {difference:+.6f} Ha. Build the Hamiltonian from a PySCF "
            "object without integrals or a constant of your own."
        )
    return basis


def space_operations(molecule: Molecule) -> list[Array]:
    """The operations of the abelian point group that keep core, active and external apart."""
    mol = molecule.build()
    space = molecule.orbitals
    operations = abelian_operations(mol, molecule.point_charges)
    return preserving(operations, [space.core, space.active], mol.intor_symmetric("int1e_ovlp"))


class Canonical(NamedTuple):
    """The inactive orbitals that diagonalise a state's Fock operator, each set by rising energy."""

    core: Eigenorbitals
    external: Eigenorbitals
    core_fock: Array  # (AOs, AOs): the one-electron Hamiltonian with the field of the whole core


def canonical_orbitals(molecule: Molecule, density: Array) -> Canonical:
    """The canonical orbitals of a state with this spin-summed active density (m, m)."""
    basis = BasisIntegrals.of(molecule)
    space = molecule.orbitals
    core_fock = basis.with_core(space.core)[1]
    fock = core_fock + basis.active_field(space.active, density)
    symmetry = space_operations(molecule), basis.mf.get_ovlp()
    core, external = (eigenorbitals(fock, x, *symmetry) for x in (space.core, space.external))
    return Canonical(core, external, core_fock)


def with_orbitals(ham: Hamiltonian, space: OrbitalSpace) -> Hamiltonian:
    """The Hamiltonian over rotated orbitals. States keep their coefficients.

    The rotation must not mix the irreps of the abelian point group.
    """
    old = molecule_of(ham, "A change of orbitals")
    molecule = replace(old, orbitals=space)
    basis = BasisIntegrals.of(molecule)
    filled = np.hstack([space.core, space.active])
    defect = abs(filled.T @ basis.mf.get_ovlp() @ filled - np.eye(filled.shape[1])).max()
    if not defect < _ORTHONORMAL:  # the energy would no longer be variational
        raise InputError(
            f"The rotated orbitals are orthonormal only to {defect:.0e}. Use a basis that is less "
            "nearly linearly dependent."
        )
    occupied = ham.reference.occupied
    integrals = replace(
        basis.of_active_space(space.core, space.active), density=densities(occupied)
    )
    point = [x for x in ham.symmetries.operations if x.kind == "point"]
    others = verified(integrals, [x for x in ham.symmetries.operations if x.kind != "point"])
    return Hamiltonian(
        integrals,
        canonical(integrals, occupied),
        replace(ham.symmetries, operations=(*point, *others)),
        molecule,
        ham.stated_irrep,
    )


class Densities(NamedTuple):
    """The spin-summed densities of the active space, in PySCF's convention."""

    one: Array  # (m, m)
    two: Array  # (m, m, m, m)

    def energy(self, ham: Hamiltonian) -> float:
        """Their energy under a Hamiltonian."""
        integrals = ham.integrals
        h, eri = integrals.one_body[0].numpy(), integrals.two_body.block(0, 0).numpy()
        return float(integrals.core + np.vdot(h, self.one) + np.vdot(eri, self.two) / 2)

    def rotated(self, matrix: Array) -> "Densities":
        """The densities over the orbitals in the columns of a matrix (m, m)."""
        two = self.two
        for _ in range(4):
            two = np.tensordot(two, matrix, axes=(0, 0))
        return Densities(matrix.T @ self.one @ matrix, two)


def generalised_fock(
    basis: BasisIntegrals, orbitals: Array, n_core: int, densities: Densities
) -> tuple[Array, Array]:
    """The generalised Fock matrix F and the mean-field one, over all orbitals (AOs, n).

    The energy changes by 2 sum F[p, q] X[p, q] if the orbitals are multiplied by 1 + X.
    """
    size = len(densities.one)
    core, active = orbitals[:, :n_core], orbitals[:, n_core : n_core + size]
    of_core, of_active, dressed = basis.gradient_terms(core, active, *densities)
    of_core = of_core + basis.mf.get_hcore()
    mean = of_core + of_active
    fock = np.zeros((orbitals.shape[1],) * 2)
    fock[:, :n_core] = 2 * orbitals.T @ mean @ core
    fock[:, n_core : n_core + size] = orbitals.T @ (of_core @ active @ densities.one + dressed)
    return fock, orbitals.T @ mean @ orbitals
