"""The potential that the electrons feel from the nuclei."""

from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.vmc.real_space.ecp import Pseudopotential, pseudopotentials


class Nuclei(NamedTuple):
    """What the electrons feel besides each other."""

    charges: Tensor  # (atoms,), less the electrons of an ECP's core
    centres: Tensor  # (atoms, 3)
    repulsion: float
    ecps: dict[int, Pseudopotential]


def nuclei(ham: Hamiltonian) -> Nuclei:
    """For a Hamiltonian that holds nothing but Coulomb's law and ECPs."""
    if "nuclei" not in ham.cache:
        molecule = molecule_of(ham, "Sampling in real space")
        mol = molecule.build()
        ecps = pseudopotentials(mol)
        names = ["int1e_kin", "int1e_nuc", *["ECPscalar"] * bool(ecps)]
        if mol.omega or abs(molecule.hcore - sum(map(mol.intor_symmetric, names))).max() > 1e-8:
            raise InputError(
                "Local energies in real space leave out X2C, range separation and external "
                "fields. Solve without them, or sample in occupation space."
            )
        charges, centres = map(torch.from_numpy, (mol.atom_charges(), mol.atom_coords()))
        ham.cache["nuclei"] = Nuclei(charges.double(), centres, float(mol.energy_nuc()), ecps)
    found: Nuclei = ham.cache["nuclei"]
    return found
