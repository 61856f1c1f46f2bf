"""Harmonic frequencies from central differences of the forces."""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from pyscf import symm
from pyscf.hessian import thermo

from nosd_torch.system.meanfield.scf import find_point_group
from nosd_torch.system.orbitals.operations import POSITION_TOLERANCE

Array = NDArray[np.float64]

STEP = 0.01
"""The length of a displacement in bohr. Its anharmonic error is below one wavenumber."""

_RIGID = 1e-3  # a rotation that moves the atoms by less is that about a linear molecule's axis


def displacements(mol: Any) -> Array:
    """Orthonormal displacements (k, atoms, 3) that span all but the translations and rotations.

    Each belongs to one irrep of the abelian point group. Its two signs then keep the same symmetry,
    so the errors of their states cancel in the difference.
    """
    _, name, origin, axes = find_point_group(mol, POSITION_TOLERANCE)
    positions = mol.atom_coords() - origin
    rigid = [np.broadcast_to(x, positions.shape) for x in np.eye(3)]
    rigid += [np.cross(x, positions) for x in np.eye(3)]
    internal = scipy.linalg.null_space(np.reshape(rigid, (6, -1)), rcond=_RIGID)
    irreps = np.zeros((positions.size,) * 2)
    for k, operation in enumerate(symm.param.OPERATOR_TABLE[name][1:]):
        rotation = axes.T @ symm.param.D2H_OPS[operation] @ axes
        distances = np.linalg.norm(positions[:, None] - positions @ rotation.T, axis=2)
        irreps += 2**k * np.kron(np.eye(mol.natm)[:, distances.argmin(0)], rotation)
    adapted = internal @ np.linalg.eigh(internal.T @ irreps @ internal)[1]
    return np.asarray(adapted.T.reshape(-1, mol.natm, 3))


def wavenumbers(mol: Any, directions: Array, force_changes: Array) -> list[float]:
    """The frequencies in 1/cm, rising, with an imaginary one as a negative number.

    Args:
        mol: The PySCF molecule at a stationary point.
        directions: Its `displacements`, (k, atoms, 3).
        force_changes: For each, the forces at plus `STEP` less those at minus `STEP`.
    """
    if not len(directions):
        return []
    curvatures = -np.tensordot(directions, force_changes, axes=([1, 2], [1, 2])) / (2 * STEP)
    hessian = np.einsum("kax,kl,lby->abxy", directions, (curvatures + curvatures.T) / 2, directions)
    masses = mol.atom_mass_list(isotope_avg=True)
    found = thermo.harmonic_analysis(mol, hessian, imaginary_freq=False, mass=masses)
    return sorted(found["freq_wavenumber"].tolist())
