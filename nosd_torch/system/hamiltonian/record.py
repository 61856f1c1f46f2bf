"""A Hamiltonian as tensors and plain values, which load without running pickled code."""

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Dense, Factored, Integrals
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.molecule import Molecule, build_molecule
from nosd_torch.system.hamiltonian.orbital_space import OrbitalSpace, orthogonal_complement
from nosd_torch.system.hamiltonian.storage import pair_numbers
from nosd_torch.system.hamiltonian.symmetry import Operation, Symmetries
from nosd_torch.system.meanfield.reference import Reference

_ORBITAL_KEYS = {"core": "core_coeff", "active": "mo_coeff", "external": "external_coeff"}
_ADDED_IN_FORMAT_4 = ("n_correlated_core", "origin")


def _molecule_record(molecule: Molecule) -> dict[str, Any]:
    arrays = {key: getattr(molecule.orbitals, block) for block, key in _ORBITAL_KEYS.items()}
    arrays |= {"hcore": molecule.hcore, "point_charges": molecule.point_charges}
    tensors = {key: torch.from_numpy(array) for key, array in arrays.items()}
    facts = {name: getattr(molecule.orbitals, name) for name in _ADDED_IN_FORMAT_4}
    return {"description": molecule.description, **tensors, **facts}


def _migrated_to_format_3(stored: dict[str, Any]) -> dict[str, Any]:
    """A molecule of format 1 or 2, which kept no external orbitals, with those rebuilt.

    They span the same space as the original ones, but they are not canonical. Those formats kept
    no list of point charges either; their effect is in the integrals and in `hcore`.
    """
    overlap = build_molecule(stored["description"]).intor_symmetric("int1e_ovlp")
    known = torch.cat([stored["core_coeff"], stored["mo_coeff"]], dim=1).numpy()
    external = torch.from_numpy(orthogonal_complement(known, overlap))
    return stored | {"external_coeff": external, "point_charges": external.new_zeros(0, 4)}


def _stored_molecule(stored: dict[str, Any]) -> Molecule:
    if "external_coeff" not in stored:
        stored = _migrated_to_format_3(stored)
    blocks = {block: stored[key].numpy() for block, key in _ORBITAL_KEYS.items()}
    orbitals = OrbitalSpace(**blocks, **{x: stored[x] for x in _ADDED_IN_FORMAT_4 if x in stored})
    if "n_correlated_core" not in stored and orbitals.external.size:  # from a CASCI object
        orbitals = replace(orbitals, n_correlated_core=orbitals.core.shape[1])
    return Molecule(
        stored["description"], orbitals, stored["hcore"].numpy(), stored["point_charges"].numpy()
    )


def to_record(ham: Hamiltonian) -> dict[str, Any]:
    """Everything that defines the Hamiltonian.

    Two-body integrals are kept for pairs p >= q only.
    """
    integrals = ham.integrals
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
        "molecule": None if ham.molecule is None else _molecule_record(ham.molecule),
    }


def from_record(record: dict[str, Any]) -> Hamiltonian:
    """The inverse of `to_record`. It also opens the records of all earlier formats."""
    stored = record["two_body"]
    groups = record["symmetries"]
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
        None if record["molecule"] is None else _stored_molecule(record["molecule"]),
        record["stated_irrep"],
    )
