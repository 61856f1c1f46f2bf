"""The active space of a finished run, for the same molecule with another spin, charge or shape."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from nosd_torch.driver.layouts import RUN
from nosd_torch.driver.records import reading
from nosd_torch.errors import InputError, option
from nosd_torch.system.hamiltonian.compare import model_of
from nosd_torch.system.hamiltonian.molecule import Molecule
from nosd_torch.system.hamiltonian.record import stored_molecule
from nosd_torch.system.orbitals.operations import overlap_power, turned_shells
from nosd_torch.system.orbitals.request import (
    Active,
    Carried,
    Counts,
    Request,
    is_run,
    read_request,
)

_SAME_PLACE = 1e-4  # bohr
_ANCHOR = 1e-3  # bohr; axes of this length fix the rotation of an atom or a linear molecule


def _molecule_of(run: Any) -> tuple[Molecule | None, bool]:
    """The molecule of a folder, a result or a Hamiltonian, and whether CASSCF made its orbitals."""
    if not isinstance(run, str | os.PathLike):
        is_optimised = getattr(run, "orbitals_converged", None) is not None
        return getattr(run, "hamiltonian", run).molecule, is_optimised
    with reading(Path(run, RUN.checkpoint)) as state, reading(Path(run, RUN.source)) as first:
        stored = (state.get("optimised_hamiltonian") or first)["molecule"]
        return stored and stored_molecule(stored), state.get("orbitals_converged") is not None


def _carried(run: Any, mol: Any) -> Carried:
    """A run's orbitals, turned with the molecule if that has another orientation."""
    name = f"the run {os.fspath(run)}" if isinstance(run, str | os.PathLike) else "the given run"
    molecule, is_optimised = _molecule_of(run)
    if molecule is None:
        raise InputError(f"{option('active')} needs orbitals, but {name} has integrals only.")
    old = molecule.build()
    theirs, ours = (model_of(x) | {"atoms": x.elements} for x in (old, mol))
    if differing := next((key for key in ours if theirs[key] != ours[key]), None):
        raise InputError(
            f"The active space of {name} does not fit, since it has other {differing}. "
            f"{option('active')} needs a run with these atoms in this order, and with this basis."
        )
    space = molecule.orbitals
    electrons = mol.nelectron - 2 * space.core.shape[1]
    Counts(electrons, space.active.shape[1]).checked_core(mol, mol.nao)
    before, after = (x.atom_coords() - x.atom_coords().mean(0) for x in (old, mol))
    anchored = (np.vstack([x, _ANCHOR * np.eye(3)]) for x in (after, before))
    rotation = Rotation.align_vectors(*anchored)[0].as_matrix()
    before = before @ rotation.T
    overlap = old.set_geom_(before, unit="bohr").intor_symmetric("int1e_ovlp")
    carry = overlap_power(overlap, 0.5) @ turned_shells(old, rotation)
    has_moved = abs(after - before).max() > _SAME_PLACE
    return Carried(
        run, carry @ space.core, carry @ space.active, is_optimised or not has_moved, name
    )


def request_for(active: Active, mol: Any) -> Request:
    """Interpret any value of `active` for a PySCF molecule, and refuse what cannot work."""
    return _carried(active, mol) if is_run(active) else read_request(active, mol)
