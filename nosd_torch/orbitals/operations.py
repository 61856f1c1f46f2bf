"""A molecule's symmetry operations, as matrices on its atomic orbitals."""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from pyscf import gto

Array = NDArray[np.float64]

POSITION_TOLERANCE = 1e-3  # bohr; the integrals decide whether an operation really holds
_IMAGE_TOLERANCE = 10 * POSITION_TOLERANCE


def _shell_matrix(angular: int, cartesian: bool, rotation: Array) -> Array:
    """The matrix D with f_j(inv(R) r) = sum_i f_i(r) D_ij, fitted to values of the shell."""
    shell = gto.M(
        atom=[("He", (0, 0, 0))], basis=[[angular, (0.1, 1.0)]], cart=cartesian, verbose=0
    )
    points = np.random.default_rng(0).standard_normal((16 * (angular + 1) ** 2, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    values = [shell.eval_gto("GTOval", x) for x in (points, points @ rotation)]
    return np.asarray(np.linalg.lstsq(values[0], values[1], rcond=None)[0])


def ao_matrix(mol: Any, origin: Array, rotation: Array) -> Array | None:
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


def rotation_about_z(order: int) -> Array:
    """The rotation by 360 / order degrees."""
    cos, sin = np.cos(2 * np.pi / order), np.sin(2 * np.pi / order)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
