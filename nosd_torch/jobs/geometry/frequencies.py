"""Harmonic frequencies from central differences of the forces."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import symm
from pyscf.data import nist

from nosd_torch.system.meanfield.scf import find_point_group
from nosd_torch.system.orbitals.operations import POSITION_TOLERANCE
from nosd_torch.system.types import Array

STEP = 0.01
"""The length of a displacement in bohr. Its anharmonic error is below one wavenumber."""

_STRAIGHT = 1e-3  # bohr; atoms that lie this close to one line are on it
_NEARLY_STRAIGHT = 0.2  # an optimisation may end this far from the line of a linear molecule
_FLAT = 0.25  # a direction is a rotation if it has less than this share of the next one's curvature


def _off_axis(positions: Array) -> float:
    """How far atoms (atoms, 3) lie from one line, as the root of the sum of squares."""
    return float(np.linalg.norm(np.linalg.svd(positions - positions.mean(0), compute_uv=False)[1:]))


def displacements(mol: Any) -> Array:
    """Orthonormal displacements (k, atoms, 3) that span all but the translations and rotations.

    Each belongs to one irrep of the abelian point group. Its two signs then keep the same symmetry,
    so the errors of their states cancel in the difference. A molecule that may be linear keeps
    the rotation about its axis, which is then its second bend.
    """
    _, name, origin, axes = find_point_group(mol, POSITION_TOLERANCE)
    positions = mol.atom_coords() - origin
    centred = positions - positions.mean(0)
    is_linear = _off_axis(positions) < _NEARLY_STRAIGHT
    rigid = [np.broadcast_to(x, positions.shape) for x in np.eye(3)]
    rigid += [np.cross(x, centred) for x in np.linalg.svd(centred)[2][int(is_linear) :]]
    internal = scipy.linalg.null_space(np.reshape(rigid, (len(rigid), -1)))
    irreps = np.zeros((positions.size,) * 2)
    for k, operation in enumerate(symm.param.OPERATOR_TABLE[name][1:]):
        rotation = axes.T @ symm.param.D2H_OPS[operation] @ axes
        distances = np.linalg.norm(positions[:, None] - positions @ rotation.T, axis=2)
        irreps += 2**k * np.kron(np.eye(mol.natm)[:, distances.argmin(0)], rotation)
    adapted = internal @ np.linalg.eigh(internal.T @ irreps @ internal)[1]
    return np.asarray(adapted.T.reshape(-1, mol.natm, 3))


def wavenumbers(
    mol: Any, directions: Array, force_changes: Array, masses: Sequence[float | None]
) -> list[float]:
    """The frequencies in 1/cm, rising, with an imaginary one as a negative number.

    They follow from Wilson's GF method, with the displacements as the coordinates.

    Args:
        mol: The PySCF molecule at a stationary point.
        directions: Its `displacements`, (k, atoms, 3).
        force_changes: For each, the forces at plus `STEP` less those at minus `STEP`.
        masses: Each atom's in dalton, or None for the mean of its element's isotopes.
    """
    if not len(directions):
        return []
    curvatures = -np.tensordot(directions, force_changes, axes=([1, 2], [1, 2])) / (2 * STEP)
    means = mol.atom_mass_list(isotope_avg=True)
    weights = nist.AMU2AU * np.array([x or mean for x, mean in zip(masses, means, strict=True)])
    kinetic = np.linalg.cholesky(np.einsum("kax,a,lax->kl", directions, 1 / weights, directions))
    squares = np.linalg.eigvalsh(kinetic.T @ (curvatures + curvatures.T) / 2 @ kinetic)
    squares = squares[abs(squares).argsort()]
    is_in_doubt = _STRAIGHT < _off_axis(mol.atom_coords()) < _NEARLY_STRAIGHT
    if is_in_doubt and abs(squares[0]) < _FLAT * abs(squares[1]):  # it is bent after all
        squares = squares[1:]
    return sorted((nist.HARTREE2WAVENUMBER * np.sign(squares) * abs(squares) ** 0.5).tolist())
