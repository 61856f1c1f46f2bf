"""The determinants that might rival the reference: other occupations of its frontier orbitals."""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.system.meanfield.reference import Reference, densities

_WINDOW = 6  # orbitals of each spin on each side of the Fermi level: a d shell and an s orbital
_RELAXED = 256  # occupations whose relaxation is estimated
_KEPT = 64
_LEAST_GAP = 1.0  # hartree; keeps the estimate of the relaxation finite
_ENERGY_DIGITS = 8  # configurations that agree to these digits keep their order


class Configuration(NamedTuple):
    """A determinant, and an estimate of its energy once its orbitals have relaxed."""

    relaxed: float
    determinant: Reference


def _fillings(size: int, count: int, change: int, moves: int) -> list[list[int]]:
    """All occupations of `size` orbitals of one spin, of which the first `count` were filled.

    Each has `change` more electrons, and `moves` further electrons excited to empty orbitals.
    """
    filled, empty = range(count), range(count, size)
    return [
        [int((k < count and k not in holes) or k in particles) for k in range(size)]
        for holes in combinations(filled, moves + max(0, -change))
        for particles in combinations(empty, moves + max(0, change))
    ]


class Frontier:
    """The energies of other occupations of the reference's orbitals near the Fermi level.

    If the occupation numbers change by dn and the orbitals stay fixed, the energy is E0 + F . dn +
    dn (J - K) dn / 2.
    """

    def __init__(self, integrals: Integrals, reference: Reference) -> None:
        self.reference = reference
        size = len(reference.levels[0])
        self.windows = [
            slice(max(0, n - _WINDOW), min(size, n + _WINDOW)) for n in reference.counts
        ]
        near = [c[:, window] for c, window in zip(reference.orbitals, self.windows, strict=True)]
        bases = torch.stack(reference.orbitals)
        fock = integrals.fock(densities(reference.occupied))
        fields = [
            torch.cat([integrals.two_body.fields(s, t, x) for t, x in enumerate(near)])
            for s in (0, 1)
        ]
        self.fock = bases.mT @ torch.stack(fock) @ bases  # (2, m, m)
        self.fields = bases.mT @ torch.stack(fields, dim=1) @ bases  # (window, 2, m, m)

    def _inside(self, values: Tensor) -> Tensor:
        """From values (..., 2, m) to those of the orbitals in the two windows, (..., window)."""
        return torch.cat([values[..., s, window] for s, window in enumerate(self.windows)], dim=-1)

    def _occupations(self, flips: int) -> Tensor:
        """All occupations (C, 2, m) with `flips` spin flips and at most two electrons moved."""
        counts = self.reference.counts
        size = self.fock.shape[1]
        found = [self.fock.new_zeros(0, 2, size)]
        for moves in ((a, b) for a in range(3) for b in range(3) if a + b + abs(flips) <= 2):
            blocks = []
            for n, window, change, k in zip(
                counts, self.windows, (flips, -flips), moves, strict=True
            ):
                rows = _fillings(window.stop - window.start, n - window.start, change, k)
                whole = [[1] * window.start + row + [0] * (size - window.stop) for row in rows]
                blocks.append(self.fock.new_tensor(whole).view(-1, size))
            pairs = torch.broadcast_tensors(blocks[0][:, None], blocks[1][None])
            found.append(torch.stack(pairs, dim=2).flatten(0, 1))
        return torch.cat(found)

    def configurations(self, flips: int = 0) -> list[Configuration]:
        """The lowest configurations in rising order, with `flips` spins flipped from down to up."""
        reference = self.reference
        filled = self._occupations(flips)
        own = torch.stack(
            [torch.arange(filled.shape[2], device="cpu") < n for n in reference.counts]
        )
        change = self._inside(filled - own.to(filled))
        levels, repulsion = (
            self._inside(x.diagonal(dim1=-2, dim2=-1)) for x in (self.fock, self.fields)
        )
        energies = reference.energy + ((levels + change @ repulsion / 2) * change).sum(1)
        lowest = energies.round(decimals=_ENERGY_DIGITS).argsort(stable=True)[:_RELAXED]
        filled, energies = filled[lowest], energies[lowest]
        fock = self.fock + torch.tensordot(change[lowest], self.fields, dims=1)
        levels = fock.diagonal(dim1=-2, dim2=-1)
        gaps = (levels[..., :, None] - levels[..., None, :]).clamp(min=_LEAST_GAP)
        relaxed = energies - torch.einsum(
            "csai,csa,csi->c", fock.square() / gaps, 1 - filled, filled
        )
        orders = filled.argsort(dim=2, descending=True, stable=True)

        def determinant(k: int) -> Reference:
            return replace(
                reference,
                energy=float(energies[k]),
                orbitals=tuple(c[:, x] for c, x in zip(reference.orbitals, orders[k], strict=True)),
                levels=tuple(levels[k].gather(1, orders[k])),
                counts=(reference.counts[0] + flips, reference.counts[1] - flips),
            )

        kept = relaxed.round(decimals=_ENERGY_DIGITS).argsort(stable=True)[:_KEPT].tolist()
        return [Configuration(float(relaxed[k]), determinant(k)) for k in kept]
