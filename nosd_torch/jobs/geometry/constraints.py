"""The frozen coordinates of a geometry, as constraints of ASE. Importing this needs ASE."""

from contextlib import suppress
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixCartesian, FixConstraint, FixInternals
from pyscf.data.nist import BOHR

from nosd_torch.errors import InputError
from nosd_torch.jobs.geometry.surface import positions_of
from nosd_torch.system.readers.constraints import KINDS
from nosd_torch.system.readers.geometry import Geometry
from nosd_torch.system.types import Array

_ASE_KEYWORDS = {"bond": "bonds", "angle": "angles_deg", "dihedral": "dihedrals_deg"}
_MOST_ROUNDS = 500
_SETTLED = 1e-6  # angstrom


class _Frozen(FixConstraint):
    """Internal and Cartesian constraints together. ASE would let the last undo the others."""

    def __init__(self, internal: Any, cartesian: list[Any]) -> None:
        self._internal = internal
        self._cartesian = cartesian

    def adjust_positions(self, atoms: Any, positions: Array) -> None:
        with suppress(ValueError, ArithmeticError):  # ASE's ways of giving up
            for _ in range(_MOST_ROUNDS):
                self._internal.adjust_positions(atoms, positions)
                before = positions.copy()
                for part in self._cartesian:
                    part.adjust_positions(atoms, positions)
                if abs(positions - before).max() < _SETTLED:
                    return
        raise InputError(
            "The frozen coordinates cannot be kept. They contradict each other, lie far from the "
            "geometry, or hold a straight angle."
        )

    def adjust_forces(self, atoms: Any, forces: Array) -> None:
        """Keep the part of the forces that changes no frozen coordinate."""
        is_free = np.ones_like(forces)
        for part in self._cartesian:
            part.adjust_forces(atoms, is_free)
        forces *= is_free
        for coordinate in self._internal.constraints:
            coordinate.setup_jacobian(atoms.positions)
        rows = np.reshape([x.jacobian for x in self._internal.constraints], (-1, forces.size))
        rows = rows * is_free.ravel()
        forces -= (np.linalg.pinv(rows, _SETTLED) @ rows @ forces.ravel()).reshape(-1, 3)


def held_atoms(geometry: Geometry) -> Any:
    """The atoms for ASE's optimizer, with the file's constraints and at any values that it sets."""
    if others := {x.kind for x in geometry.constraints} - set(KINDS.values()):
        raise InputError(
            f"The input states {min(others)}, which a relaxation cannot keep. It keeps frozen "
            "positions, bonds, angles and dihedrals. Remove it from the file."
        )
    atoms = Atoms(positions=positions_of(geometry) * BOHR)
    internal = {
        keyword: [[x.value, list(x.atoms)] for x in geometry.constraints if x.kind == kind]
        for kind, keyword in _ASE_KEYWORDS.items()
    }
    cartesian = [
        FixCartesian(x.atoms, x.axes) for x in geometry.constraints if x.kind == "position"
    ]
    if geometry.constraints:
        atoms.set_constraint(_Frozen(FixInternals(**internal), cartesian))
        atoms.set_positions(atoms.get_positions())
    return atoms
