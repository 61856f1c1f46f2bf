"""All determinants of a sum at many walkers, kept up to date under one-electron moves.

psi is linear in an electron's row of each Slater matrix. With B the inverse, and s_k the share of
determinant k in psi, the whole sum therefore folds into one orbital for electron e,

    psi(e at r) / psi = sum_a AO_a(r) sum_kj s_k U[a, j, k] B_k[j, e],

which gives every ratio and derivative. An accepted move changes each B by rank one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.kernels.linalg import adjugate_and_determinant, real_matmul
from nosd_torch.kernels.types import chunks
from nosd_torch.vmc.gaussians import Gaussians
from nosd_torch.vmc.walkers import Slopes

_FRAGILE = 0.3  # an update by a factor beyond eps to this power is replaced by a fresh inverse


class Terms(NamedTuple):
    """A plain sum over the atomic orbitals."""

    weights: Tensor  # (K,)
    orbitals: tuple[Tensor, ...]  # (AOs, o, K), as each spin's electrons see them
    counts: tuple[int, ...]  # electrons of each spin
    joint: bool  # whether both spins are rows of one determinant
    real: bool  # whether psi is the sum's real part

    def total(self, values: Tensor) -> Tensor:
        """The part of a sum over the determinants that counts."""
        return values.real if self.real else values

    def matrices(self, values: Tensor) -> tuple[Tensor, list[Tensor]]:
        """From AOs (W, n, AOs) to each row's scale (W, n) and the scaled matrices (W, K, o, o)."""
        tiny = torch.finfo(values.dtype).tiny
        scales = torch.linalg.vector_norm(values.detach(), dim=2).clamp(min=tiny)
        rows = (values / scales[:, :, None]).split(list(self.counts), dim=1)
        blocks = [
            real_matmul(x, u.flatten(1)).unflatten(2, u.shape[1:]).movedim(3, 1)
            for x, u in zip(rows, self.orbitals, strict=True)
        ]
        return scales, [torch.cat(blocks, dim=2)] if self.joint else blocks


class Determinants:
    """A `Factor`. Each block's inverse is held as [electron, walker, orbital, determinant]."""

    def __init__(self, terms: Terms, gaussians: Gaussians, positions: Tensor) -> None:
        self.terms, self.gaussians = terms, gaussians
        self.values = gaussians.derivatives(positions.transpose(0, 1))  # (n, W, 5, AOs)
        per_walker = 128 * len(terms.weights) * positions.shape[1] ** 2
        runs = chunks(len(positions), per_walker, positions.device) or [slice(None)]
        scales, inverses, shares, logs = zip(*map(self._afresh, runs), strict=True)
        self.scales, self.shares, self.log = (
            torch.cat(scales, 1),
            torch.cat(shares),
            torch.cat(logs),
        )
        self.inverses = [torch.cat(parts, dim=1) for parts in zip(*inverses, strict=True)]
        self._folded: tuple[int, Tensor] | None = None
        # Re(x U) and Im(x U) as real products, of which a real psi needs only the first.
        flat = [u.flatten(1).T.contiguous() for u in terms.orbitals]
        self._folds = [
            torch.stack([u.real, -u.imag], dim=1).flatten(0, 1) if terms.real else u for u in flat
        ]

    def _afresh(self, walkers: Tensor | slice) -> tuple[Tensor, list[Tensor], Tensor, Tensor]:
        scales, matrices = self.terms.matrices(self.values[:, walkers, 0].transpose(0, 1))
        shares, inverses = self.terms.weights, []
        for adjugate, determinant in map(adjugate_and_determinant, matrices):
            shares = shares * determinant
            inverses.append(
                (adjugate / determinant[..., None, None]).permute(3, 0, 2, 1).contiguous()
            )
        total = self.terms.total(shares.sum(1))
        log = total.to(shares.dtype).log() + scales.log().sum(1)
        return scales.T.contiguous(), inverses, shares / total[:, None], log

    def place(self, electron: int) -> tuple[int, Tensor, int]:
        """An electron's spin, its block's inverse, and its row there."""
        spin = int(electron >= self.terms.counts[0])
        block = 0 if self.terms.joint else spin
        return spin, self.inverses[block], electron - block * self.terms.counts[0]

    def _orbital(self, electron: int) -> Tensor:
        """The folded orbital (W, AOs)."""
        if self._folded is None or self._folded[0] != electron:
            spin, inverse, row = self.place(electron)
            weighted = inverse[row] * self.shares[:, None]
            flat = (torch.view_as_real(weighted) if self.terms.real else weighted).flatten(1)
            self._folded = electron, flat @ self._folds[spin] / self.scales[electron, :, None]
        return self._folded[1]

    def ratios(self, electron: int, points: Tensor, walkers: Tensor | slice) -> Tensor:
        """Ratios (W', P) for points (W', P, 3) of the chosen walkers."""
        return (self.gaussians(points) * self._orbital(electron)[walkers, None]).sum(2)

    def slopes(self, electron: int, points: Tensor | None) -> Slopes:
        """At points (W, 3), or where the electron is."""
        self._new = self.values[electron] if points is None else self.gaussians.derivatives(points)
        found = (self._new * self._orbital(electron)[:, None]).sum(2)
        self._ratio, relative = found[:, 0], found[:, 1:] / found[:, :1]
        gradient = relative[:, :3]
        return Slopes(self._ratio, gradient, relative[:, 3] - gradient.square().sum(1))

    def accept(self, electron: int, points: Tensor, mask: Tensor) -> None:
        """Sherman and Morrison's update. Walkers near a singular determinant start afresh."""
        (spin, inverse, row), moved = self.place(electron), mask.nonzero()[:, 0]
        values, ratio = self._new[:, 0], self._ratio.where(mask, 1)
        scale = values.norm(dim=1).clamp(min=torch.finfo(values.dtype).tiny)
        orbitals = self.terms.orbitals[spin]
        new = real_matmul(values * (mask / scale)[:, None], orbitals.flatten(1))
        new = new.unflatten(1, orbitals.shape[1:])
        products = inverse[:, :, 0] * new[:, 0]  # einsum("ewjk,wjk->ewk", inverse, new)
        for j in range(1, len(inverse)):
            products.addcmul_(inverse[:, :, j], new[:, j])
        products[row] += ~mask[:, None]  # a walker that stays has the row of the unit matrix
        reciprocal = products[row].reciprocal()
        column = inverse[row] * reciprocal[:, None]
        inverse.addcmul_(products[:, :, None], column, value=-1)
        inverse[row] = column
        scale = scale.where(mask, self.scales[electron])
        self.shares *= products[row] * (scale / self.scales[electron] / ratio)[:, None]
        self.scales[electron], self.values[electron, moved] = scale, self._new[moved]
        self.log, self._folded = self.log + ratio.to(self.log.dtype).log(), None

        squares = sum(
            torch.view_as_real(x).square().sum((0, 2, 3)) for x in (products, reciprocal[None])
        )
        sound = squares < torch.finfo(values.dtype).eps ** (-2 * _FRAGILE)
        if len(fragile := (~sound & mask | self.shares[:, 0].isnan()).nonzero()[:, 0]):
            _, inverses, self.shares[fragile], self.log[fragile] = self._afresh(fragile)
            for whole, part in zip(self.inverses, inverses, strict=True):
                whole[:, fragile] = part

    def by_terms(self) -> list[Tensor]:
        """The derivatives of the sum, over psi, by the weights and orbitals of its `Terms`."""
        weights = self.terms.weights
        rows = (self.values[:, :, 0] / self.scales[:, :, None]).to(weights.dtype)
        sizes = list(self.terms.counts)
        inverses = self.inverses[0].split(sizes) if self.terms.joint else self.inverses
        return [self.shares / weights.where(weights != 0, 1)] + [
            torch.einsum("ewa,ewjk->wajk", x, inverse * self.shares[:, None])
            for x, inverse in zip(rows.split(sizes), inverses, strict=True)
        ]
