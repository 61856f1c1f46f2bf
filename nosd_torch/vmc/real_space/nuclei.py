"""The potential that electrons feel in real space, checked against the Hamiltonian's integrals.

A local energy in real space is built from Coulomb's law and the ECPs alone. Anything else that the
integrals hold would be dropped from it, so such a Hamiltonian is refused here.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from nosd_torch.errors import InputError, warn
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.system.hamiltonian.molecule import Molecule
from nosd_torch.vmc.real_space.ecp import Pseudopotential, pseudopotentials

_SAME_INTEGRALS = 1e-8  # hartree
_SAME_ENERGY = 1e-5  # hartree; screened and Cholesky-decomposed integrals stay within this
_FITTED_ENERGY = 1e-2  # hartree; density-fitted integrals stay within this
_WAY_OUT = "Solve again without that term, or sample in occupation space."


class Nuclei(NamedTuple):
    """What the electrons feel besides each other."""

    charges: Tensor  # (atoms,), less the electrons of an ECP's core
    centres: Tensor  # (atoms, 3)
    repulsion: float
    ecps: dict[int, Pseudopotential]


_known: WeakKeyDictionary[Hamiltonian, Nuclei] = WeakKeyDictionary()


def has_further_term(ham: Hamiltonian, molecule: Molecule, mol: Any) -> bool:
    """Whether the Hamiltonian has a field beside the nuclei and their ECPs, or range separation."""
    from pyscf.scf.hf import get_hcore

    changed = abs(molecule.hcore - get_hcore(mol)).max() > _SAME_INTEGRALS
    return bool(changed or mol.omega or not ham.spin_free)


def coulomb_difference(ham: Hamiltonian, molecule: Molecule, mol: Any) -> float:
    """How far the reference determinant's energy rises with the exact Coulomb interaction.

    A changed constant and changed two-body integrals show in the energy of any one determinant.
    """
    from pyscf.scf.hf import get_jk

    active = (molecule.mo_coeff @ u.numpy() for u in ham.reference.occupied)
    density = np.array([molecule.core_coeff @ molecule.core_coeff.T + u @ u.T for u in active])
    coulomb, exchange = get_jk(mol, density)
    mean_field = coulomb.sum(0) - exchange
    energy = mol.energy_nuc() + (density * (molecule.hcore + mean_field / 2)).sum()
    return float(energy - ham.reference_energy)


def _check_reproduced(ham: Hamiltonian, molecule: Molecule, mol: Any) -> None:
    """Refuse a Hamiltonian that is more than the molecule's Coulomb interactions and ECPs."""
    if has_further_term(ham, molecule, mol):
        raise InputError(
            "Local energies in real space hold only Coulomb's law and ECPs, but this Hamiltonian "
            "has a further term, such as point charges, an external field, X2C or range "
            f"separation. {_WAY_OUT}"
        )
    difference = coulomb_difference(ham, molecule, mol)
    finding = (
        f"In real space the mean-field energy differs by {difference:+.6f} Ha from that of this "
        "Hamiltonian's integrals"
    )
    if abs(difference) > _FITTED_ENERGY:
        raise InputError(f"{finding}, so they hold more than Coulomb's law and ECPs. {_WAY_OUT}")
    if abs(difference) > _SAME_ENERGY:
        warn(
            f"{finding}, which may be density-fitted. Sampled energies are those of Coulomb's law "
            "and the ECPs."
        )


def nuclei(ham: Hamiltonian) -> Nuclei:
    """The nuclei and ECPs of a Hamiltonian that real space can reproduce. Others are refused."""
    if ham not in _known:
        molecule = molecule_of(ham, "Sampling in real space")
        mol = molecule.build()
        ecps = pseudopotentials(mol)
        _check_reproduced(ham, molecule, mol)
        _known[ham] = Nuclei(
            charges=torch.from_numpy(mol.atom_charges()).double(),
            centres=torch.from_numpy(mol.atom_coords()),
            repulsion=float(mol.energy_nuc()),
            ecps=ecps,
        )
    return _known[ham]
