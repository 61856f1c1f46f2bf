"""Gaussian atomic orbitals in torch, with their gradients and Laplacians."""

from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

LOWEST_EXPONENT = -80.0
"""A floor for the argument of exp, which keeps results out of the slow denormal numbers."""

_TAIL = 0.8  # the orbitals' own floor is the smallest normal number to this power

Monomial = tuple[int, ...]  # the powers of x, y and z


def _monomials(angular: int) -> list[Monomial]:
    """The Cartesian monomials of a shell, in PySCF's order."""
    return [p for p in product(range(angular, -1, -1), repeat=3) if sum(p) == angular]


def _differentiation(monomials: list[Monomial]) -> NDArray[np.float64]:
    """The matrices (3, M, M) that differentiate a polynomial's coefficients along each axis."""
    matrices = np.zeros((3, len(monomials), len(monomials)))
    for (column, powers), axis in product(enumerate(monomials), range(3)):
        if powers[axis]:
            lowered = list(powers)
            lowered[axis] -= 1
            matrices[axis, monomials.index(tuple(lowered)), column] = powers[axis]
    return matrices


def _tables(mol: Any, monomials: list[Monomial]) -> dict[str, NDArray[Any]]:
    """The buffers of `Gaussians` for a PySCF molecule."""
    from pyscf import gto

    primitives = sorted(
        {(mol.bas_atom(i), float(x)) for i in range(mol.nbas) for x in mol.bas_exp(i)}
    )
    radial = np.zeros((len(primitives), mol.nao))
    polynomials = np.zeros((mol.natm, len(monomials), mol.nao))
    atoms: list[int] = []
    degrees: list[int] = []
    for shell in range(mol.nbas):
        atom = mol.bas_atom(shell)
        angular = mol.bas_angular(shell)
        exponents = mol.bas_exp(shell)
        own_primitives = [primitives.index((atom, float(x))) for x in exponents]
        own_monomials = [monomials.index(p) for p in _monomials(angular)]
        is_cartesian = mol.cart and angular > 1
        harmonics = np.eye(len(own_monomials)) if is_cartesian else gto.cart2sph(angular)
        contractions = mol.bas_ctr_coeff(shell).T * gto.gto_norm(angular, exponents)
        for weights, harmonic in product(contractions, harmonics.T):
            orbital = len(atoms)
            np.add.at(radial[:, orbital], own_primitives, weights)
            polynomials[atom, own_monomials, orbital] = harmonic
            atoms.append(atom)
            degrees.append(angular)
    gradient = _differentiation(monomials)
    operators = [np.eye(len(monomials)), *gradient, (gradient @ gradient).sum(0)]
    derived = np.concatenate([x @ polynomials for x in operators], axis=2)
    owners, alpha = (np.array(x) for x in zip(*primitives, strict=True))
    return {
        "centres": mol.atom_coords(),
        "exponents": alpha,
        "owners": owners,
        "radial": np.stack([radial * (-2 * alpha[:, None]) ** k for k in range(3)]),
        "polynomials": derived.reshape(-1, derived.shape[2]),
        "powers": np.array(monomials).T,
        "atoms": np.array(atoms),
        "degrees": np.array(degrees),
    }


class Gaussians(nn.Module):
    """The atomic orbitals of a PySCF molecule.

    Each is a radial sum of Gaussians R(r) times a polynomial P in the offset from its atom.
    """

    centres: Tensor  # (atoms, 3)
    exponents: Tensor  # (primitives,)
    owners: Tensor  # (primitives,): the atom of each
    radial: Tensor  # (3, primitives, AOs): the weights of R, R' / r and (R' / r)' / r
    polynomials: Tensor  # (atoms * monomials, 5 * AOs): P, its gradient, and its Laplacian
    powers: Tensor  # (3, monomials)
    atoms: Tensor  # (AOs,): the atom of each
    degrees: Tensor  # (AOs,): the angular momentum of each

    def __init__(self, mol: Any) -> None:
        super().__init__()
        self.highest = max(mol.bas_angular(i) for i in range(mol.nbas))
        monomials = [p for angular in range(self.highest + 1) for p in _monomials(angular)]
        for name, array in _tables(mol, monomials).items():
            tensor = torch.from_numpy(np.ascontiguousarray(array))
            self.register_buffer(name, tensor, persistent=False)

    def _factors(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The offsets from the atoms, their squares, the monomials and the primitive Gaussians.

        The points (..., 3) become the last axis of each, since the other axes are short.
        """
        offsets = points.reshape(-1, 3).T.contiguous()[:, None] - self.centres.T[..., None]
        squares = offsets.square().sum(0)
        offset_powers = [torch.ones_like(offsets)]
        for _ in range(self.highest):
            offset_powers.append(offset_powers[-1] * offsets)
        table = torch.stack(offset_powers, dim=2)
        x, y, z = (table[axis].index_select(1, self.powers[axis]) for axis in range(3))
        floor = _TAIL * np.log(torch.finfo(points.dtype).tiny)
        arguments = -self.exponents[:, None] * squares.index_select(0, self.owners)
        return offsets, squares, (x * y * z).flatten(0, 1), arguments.clamp(min=floor).exp()

    def forward(self, points: Tensor) -> Tensor:
        """Values (..., AOs) at points (..., 3) in bohr."""
        _, _, monomials, gaussians = self._factors(points)
        count = len(self.atoms)
        values = (gaussians.T @ self.radial[0]) * (monomials.T @ self.polynomials[:, :count])
        return values.view(*points.shape[:-1], count)

    def derivatives(self, points: Tensor) -> Tensor:
        """The value, the gradient and the Laplacian (..., 5, AOs) at points (..., 3) in bohr."""
        offsets, squares, monomials, gaussians = self._factors(points)
        plain, first, second = self.radial.mT @ gaussians
        polynomials = (self.polynomials.T @ monomials).unflatten(0, (5, -1))
        result = polynomials * plain
        value = polynomials[0]
        result[1:4].addcmul_(value * first, offsets.index_select(1, self.atoms))
        own_squares = squares.index_select(0, self.atoms)
        radial = (2 * self.degrees[:, None] + 3) * first + own_squares * second
        result[4].addcmul_(value, radial)
        return result.movedim(2, 0).unflatten(0, points.shape[:-1])
