"""Gaussian atomic orbitals in torch, with their gradients and Laplacians."""

from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


def _powers(angular: int) -> list[tuple[int, ...]]:
    """The Cartesian monomials of a shell, in PySCF's order."""
    return [p for p in product(range(angular, -1, -1), repeat=3) if sum(p) == angular]


class Gaussians(nn.Module):
    """Each orbital is a radial sum of Gaussians times a polynomial in the offset from its atom."""

    centres: Tensor  # (atoms, 3)
    exponents: Tensor  # (primitives,)
    owners: Tensor  # (primitives,): each one's atom
    radial: Tensor  # (3, primitives, AOs): R, then R' / r and its like, from the primitives
    polynomials: Tensor  # (atoms * monomials, 5 * AOs): P, its gradient, and its Laplacian
    powers: Tensor  # (3, monomials)
    atoms: Tensor  # (AOs,)
    degrees: Tensor  # (AOs,)

    def __init__(self, mol: Any) -> None:
        from pyscf import gto

        super().__init__()
        self.highest = max(mol.bas_angular(i) for i in range(mol.nbas))
        monomials = [p for angular in range(self.highest + 1) for p in _powers(angular)]
        primitives = sorted(
            {(mol.bas_atom(i), float(x)) for i in range(mol.nbas) for x in mol.bas_exp(i)}
        )
        radial, polynomials = (
            np.zeros((len(primitives), mol.nao)),
            np.zeros((mol.natm, len(monomials), mol.nao)),
        )
        atoms: list[int] = []
        degrees: list[int] = []
        for shell in range(mol.nbas):
            atom, angular, exponents = (
                mol.bas_atom(shell),
                mol.bas_angular(shell),
                mol.bas_exp(shell),
            )
            angle = (
                np.eye(len(_powers(angular))) if mol.cart and angular > 1 else gto.cart2sph(angular)
            )
            rows = [primitives.index((atom, float(x))) for x in exponents]
            for weights in mol.bas_ctr_coeff(shell).T * gto.gto_norm(angular, exponents):
                for column in angle.T:
                    np.add.at(radial[:, len(atoms)], rows, weights)
                    polynomials[
                        atom, [monomials.index(p) for p in _powers(angular)], len(atoms)
                    ] = column
                    atoms.append(atom)
                    degrees.append(angular)
        derive = np.zeros((3, len(monomials), len(monomials)))
        for (k, p), axis in product(enumerate(monomials), range(3)):
            if p[axis]:
                derive[
                    axis, monomials.index(tuple(n - (a == axis) for a, n in enumerate(p))), k
                ] = p[axis]
        maps = [np.eye(len(monomials)), *derive, (derive @ derive).sum(0)]
        owners, alpha = (np.array(x) for x in zip(*primitives, strict=True))
        arrays = {
            "centres": mol.atom_coords(),
            "exponents": alpha,
            "owners": owners,
            "radial": np.stack([radial * (-2 * alpha[:, None]) ** k for k in range(3)]),
            "polynomials": np.concatenate([x @ polynomials for x in maps], axis=2).reshape(
                -1, 5 * mol.nao
            ),
            "powers": np.array(monomials).T,
            "atoms": np.array(atoms),
            "degrees": np.array(degrees),
        }
        for name, array in arrays.items():
            self.register_buffer(
                name, torch.from_numpy(np.ascontiguousarray(array)), persistent=False
            )

    def _factors(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """All with the points as their last axis, since the other axes are short."""
        offsets = points.reshape(-1, 3).T.contiguous()[:, None] - self.centres.T[..., None]
        squares, ladder = offsets.square().sum(0), [torch.ones_like(offsets)]
        for _ in range(self.highest):
            ladder.append(ladder[-1] * offsets)
        table = torch.stack(ladder, dim=2)
        x, y, z = (table[axis].index_select(1, self.powers[axis]) for axis in range(3))
        # The floor keeps far tails out of the denormal numbers, which are slow.
        floor = 0.8 * np.log(torch.finfo(points.dtype).tiny)
        powers = -self.exponents[:, None] * squares.index_select(0, self.owners)
        return offsets, squares, (x * y * z).flatten(0, 1), powers.clamp(min=floor).exp()

    def forward(self, points: Tensor) -> Tensor:
        """Values (..., AOs) at points (..., 3) in bohr."""
        _, _, monomials, gaussians = self._factors(points)
        count = len(self.atoms)
        values = (gaussians.T @ self.radial[0]) * (monomials.T @ self.polynomials[:, :count])
        return values.view(*points.shape[:-1], count)

    def derivatives(self, points: Tensor) -> Tensor:
        """Value, gradient and Laplacian, shape (..., 5, AOs)."""
        offsets, squares, monomials, gaussians = self._factors(points)
        plain, first, second = self.radial.mT @ gaussians
        polynomials = (self.polynomials.T @ monomials).unflatten(0, (5, -1))
        result, value = polynomials * plain, polynomials[0]
        result[1:4].addcmul_(value * first, offsets.index_select(1, self.atoms))
        radial = (2 * self.degrees[:, None] + 3) * first + squares.index_select(
            0, self.atoms
        ) * second
        result[4].addcmul_(value, radial)
        return result.movedim(2, 0).unflatten(0, points.shape[:-1])
