"""A molecule's symmetry operations as matrices on its orbitals, in any orientation."""

from typing import Any

import numpy as np
import scipy.linalg
import torch
from numpy.typing import NDArray
from pyscf import gto, symm

from nosd_torch.hamiltonian.molecule import Molecule
from nosd_torch.hamiltonian.symmetry import Kind, Operation, Symmetries, named_symmetries
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.meanfield.scf import ABELIAN, find_point_group

Array = NDArray[np.float64]

_POSITION_TOLERANCE = 1e-3  # bohr; the integrals decide whether an operation really holds
_IMAGE_TOLERANCE = 10 * _POSITION_TOLERANCE
_LINEAR = ("Dooh", "Coov")


def _shell_matrix(angular: int, cartesian: bool, rotation: Array) -> Array:
    """The matrix D with f_j(inv(R) r) = sum_i f_i(r) D_ij, fitted to values of the shell."""
    shell = gto.M(
        atom=[("He", (0, 0, 0))], basis=[[angular, (0.1, 1.0)]], cart=cartesian, verbose=0
    )
    points = np.random.default_rng(0).standard_normal((16 * (angular + 1) ** 2, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    values = [shell.eval_gto("GTOval", x) for x in (points, points @ rotation)]
    return np.asarray(np.linalg.lstsq(values[0], values[1], rcond=None)[0])


def _ao_matrix(mol: Any, origin: Array, rotation: Array) -> Array | None:
    """The operation on the atomic orbitals, if it maps every atom onto one with the same shells."""
    positions = mol.atom_coords() - origin
    momenta = {mol.bas_angular(i) for i in range(mol.nbas)}
    shells = {angular: _shell_matrix(angular, mol.cart, rotation) for angular in momenta}
    slices = mol.aoslice_by_atom()
    matrix = np.zeros((mol.nao, mol.nao))
    for atom, (first, last, start, stop) in enumerate(slices):
        distances = np.linalg.norm(positions - rotation @ positions[atom], axis=1)
        target = slices[distances.argmin()]
        if distances.min() > _IMAGE_TOLERANCE or target[3] - target[2] != stop - start:
            return None
        blocks = [
            shells[mol.bas_angular(i)] for i in range(first, last) for _ in range(mol.bas_nctr(i))
        ]
        if blocks:
            matrix[target[2] : target[3], start:stop] = scipy.linalg.block_diag(*blocks)
    return matrix


def _rotation_about_z(order: int) -> Array:
    """The rotation by 360 / order degrees."""
    cos, sin = np.cos(2 * np.pi / order), np.sin(2 * np.pi / order)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def _axial_c8(mol: Any, orbitals: Array, point_charges: Array | None) -> Array | None:
    full, _, origin, axes = find_point_group(mol, _POSITION_TOLERANCE, point_charges)
    if full not in _LINEAR:
        return None
    matrix = _ao_matrix(mol, origin, axes.T @ _rotation_about_z(8) @ axes)
    if matrix is None:
        return None
    return np.asarray(orbitals.T @ mol.intor_symmetric("int1e_ovlp") @ matrix @ orbitals)


def c8_rotation(molecule: Molecule) -> Array | None:
    """The rotation by 45 degrees about a linear molecule's axis, on the active orbitals; (m, m).

    It is returned even if a frozen core slightly breaks that symmetry. It is None unless all atoms
    and point charges lie on one line.
    """
    return _axial_c8(molecule.build(), molecule.mo_coeff, molecule.point_charges)


def molecular_symmetries(
    mol: Any, orbitals: Array, integrals: Integrals, point_charges: Array
) -> Symmetries:
    """The abelian point group, and the rotations C4 and C8 about the axis of a linear molecule.

    `orbitals` (AOs, m) are those of the integrals, and `point_charges` has the shape (n, 4). Only
    operations that leave the integrals unchanged are kept.
    """
    full, name, origin, axes = find_point_group(mol, _POSITION_TOLERANCE, point_charges)
    names = symm.param.OPERATOR_TABLE[name]
    local: list[tuple[str, Kind, Array]] = [
        (op, "point", symm.param.D2H_OPS[op]) for op in names[1:]
    ]
    if full in ABELIAN:
        local += [(f"C{order}z", "axial", _rotation_about_z(order)) for order in (4, 8)]
    dual = orbitals.T @ mol.intor_symmetric("int1e_ovlp")
    candidates = []
    for op, kind, rotation in local:
        matrix = _ao_matrix(mol, origin, axes.T @ rotation @ axes)
        if matrix is not None:
            candidates.append(Operation(op, kind, torch.from_numpy(dual @ matrix @ orbitals)))
    rows = symm.param.CHARACTER_TABLE[name]
    table = {row[0]: dict(zip(names[1:], map(int, row[2:]), strict=True)) for row in rows}
    return named_symmetries(integrals, candidates, name, table)
