"""A Hamiltonian as tensors and plain values, which load without running pickled code."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.hamiltonian.molecule import Molecule
from nosd_torch.hamiltonian.storage import pair_numbers
from nosd_torch.hamiltonian.symmetry import Operation, Symmetries
from nosd_torch.kernels.integrals import Dense, Factored, Integrals
from nosd_torch.meanfield.reference import Reference

_ARRAYS = ("mo_coeff", "core_coeff", "hcore")


def to_record(ham: Hamiltonian) -> dict[str, Any]:
    """Everything that defines the Hamiltonian.

    Two-body integrals are kept for pairs p >= q only.
    """
    integrals, molecule = ham.integrals, ham.molecule
    p, q = torch.tril_indices(ham.n_orbitals, ham.n_orbitals, device="cpu")
    two_body: dict[str, Any]
    if isinstance(integrals.two_body, Dense):
        two_body = {"dense": [x[p, q][:, p, q] for x in integrals.two_body.tensors]}
    else:
        two_body = {
            "vectors": integrals.two_body.vectors[p, :, q],
            "signs": integrals.two_body.signs,
        }
    return {
        "core": integrals.core,
        "one_body": integrals.one_body,
        "two_body": two_body,
        "density": integrals.density,
        "reference": asdict(ham.reference),
        "symmetries": asdict(ham.symmetries),
        "stated_irrep": ham.stated_irrep,
        "molecule": molecule
        and {
            "description": molecule.description,
            **{name: torch.from_numpy(getattr(molecule, name)) for name in _ARRAYS},
        },
    }


def from_record(record: dict[str, Any]) -> Hamiltonian:
    """The inverse of `to_record`."""
    stored, groups, atoms = record["two_body"], record["symmetries"], record["molecule"]
    pair: Tensor = torch.from_numpy(pair_numbers(len(record["one_body"][0])))
    two_body: Dense | Factored
    if "dense" in stored:
        two_body = Dense(tuple(x[pair[:, :, None, None], pair] for x in stored["dense"]))
    else:
        two_body = Factored(
            torch.stack([stored["vectors"][row].T for row in pair]), stored["signs"]
        )
    return Hamiltonian(
        Integrals(record["core"], tuple(record["one_body"]), two_body, tuple(record["density"])),
        Reference(**record["reference"]),
        Symmetries(
            tuple(Operation(**x) for x in groups["operations"]), groups["group"], groups["irreps"]
        ),
        atoms and Molecule(atoms["description"], *(atoms[name].numpy() for name in _ARRAYS)),
        record["stated_irrep"],
    )
