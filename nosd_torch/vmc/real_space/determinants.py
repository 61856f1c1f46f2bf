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
from nosd_torch.vmc.real_space.gaussians import Gaussians
from nosd_torch.vmc.real_space.walkers import Factor, Slopes

_FRAGILE = 0.3  # an update by a factor beyond eps to this power is replaced by a fresh inverse


class Terms(NamedTuple):
    """A state written out as K determinants over the atomic orbitals."""

    weights: Tensor  # (K,)
    orbitals: tuple[Tensor, ...]  # (AOs, o, K), as each spin's electrons see them
    counts: tuple[int, ...]  # electrons of each spin
    joint: bool  # whether both spins are rows of one determinant
    real: bool  # whether psi is the sum's real part

    def total(self, values: Tensor) -> Tensor:
        """Sums over the determinants as psi takes them: whole, or only their real part."""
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


def _too_large(*factors: Tensor) -> Tensor:
    """The walkers (W,) whose complex update factors (., W) betray a nearly singular matrix."""
    squares = torch.stack([torch.view_as_real(x).flatten(1).square().sum(0) for x in factors])
    total = squares.view(len(factors), -1, 2).sum((0, 2))
    return ~(total < torch.finfo(total.dtype).eps ** (-2 * _FRAGILE))  # NaN counts as too large


class Determinants(Factor):
    """The sum of determinants, begun at positions (W, n, 3).

    Walkers are the last axis throughout, since all others may be short. The inverse of a block's
    Slater matrices is held as [electron, orbital, determinant, walker].
    """

    def __init__(self, terms: Terms, gaussians: Gaussians, positions: Tensor) -> None:
        self.terms = terms
        self.gaussians = gaussians
        self.values = torch.stack([self._orbitals_at(x) for x in positions.unbind(1)])
        per_walker = 128 * len(terms.weights) * positions.shape[1] ** 2
        batches = chunks(len(positions), per_walker, positions.device) or [slice(None)]
        self.scales, self.shares, self.log, *self.inverses = (
            torch.cat(x, dim=-1) for x in zip(*map(self._afresh, batches), strict=True)
        )
        self._folded: tuple[int, Tensor] | None = None

    def _orbitals_at(self, points: Tensor) -> Tensor:
        """Values, gradients and Laplacians of the AOs, (5, AOs, W)."""
        return self.gaussians.derivatives(points).movedim(0, 2)

    def _afresh(self, walkers: Tensor | slice) -> list[Tensor]:
        """The rows' scales (n, W), the shares (K, W), log psi, and each block's inverse."""
        scales, matrices = self.terms.matrices(self.values[:, 0, :, walkers].movedim(2, 0))
        shares = self.terms.weights
        inverses = []
        for adjugate, determinant in map(adjugate_and_determinant, matrices):
            shares = shares * determinant
            inverses.append((adjugate / determinant[..., None, None]).permute(3, 2, 1, 0))
        total = self.terms.total(shares.sum(1))
        log = total.to(shares.dtype).log() + scales.log().sum(1)
        return [x.contiguous() for x in (scales.T, shares.T / total, log, *inverses)]

    def _place(self, electron: int) -> tuple[Tensor, Tensor, int]:
        """The orbitals that an electron sees, its block's inverse, and its row there."""
        spin = int(electron >= self.terms.counts[0])
        block = 0 if self.terms.joint else spin
        row = electron - block * self.terms.counts[0]
        return self.terms.orbitals[spin], self.inverses[block], row

    def _orbital(self, electron: int) -> Tensor:
        """The one orbital (AOs, W) into which the whole sum folds for this electron."""
        if self._folded is None or self._folded[0] != electron:
            orbitals, inverse, row = self._place(electron)
            folded = orbitals.flatten(1) @ (inverse[row] * self.shares).flatten(0, 1)
            self._folded = electron, self.terms.total(folded) / self.scales[electron]
        return self._folded[1]

    def ratios(self, electron: int, points: Tensor, walkers: Tensor | slice) -> Tensor:
        orbital = self._orbital(electron).T[walkers].contiguous()
        return (self.gaussians(points) * orbital[:, None]).sum(2)

    def slopes(self, electron: int, points: Tensor | None, rough: bool) -> Slopes:
        self._new = self.values[electron] if points is None else self._orbitals_at(points)
        found = (self._new * self._orbital(electron)).sum(1)
        self._ratio = found[0]
        relative = found[1:] / found[0]
        return Slopes(self._ratio, relative[:3].T, relative[3] - relative[:3].square().sum(0))

    def accept(self, electron: int, points: Tensor, mask: Tensor) -> Tensor:
        """The Sherman-Morrison update. A walker that stays gets its old row, and no change."""
        orbitals, inverse, row = self._place(electron)
        values = self.values[electron]
        values.copy_(self._new.where(mask, values))
        scale = values[0].square().sum(0).sqrt().clamp(min=torch.finfo(values.dtype).tiny)
        new = orbitals.flatten(1).T @ (values[0] / scale).to(orbitals.dtype)
        new = new.unflatten(0, orbitals.shape[1:])
        products = inverse[:, 0] * new[0]  # einsum("ejkw,jkw->ekw", inverse, new)
        for j in range(1, len(inverse)):
            products.addcmul_(inverse[:, j], new[j])
        reciprocal = products[row].reciprocal()
        inverse[row] *= reciprocal
        for others in (slice(row), slice(row + 1, None)):
            inverse[others].addcmul_(products[others, None], inverse[row], value=-1)
        ratio = self._ratio.where(mask, 1)
        self.shares *= products[row] * (scale / self.scales[electron] / ratio)
        self.scales[electron] = scale
        self._folded = None
        self.log = self.log + ratio.to(self.log.dtype).log()
        return _too_large(products.flatten(0, 1), reciprocal) | self.shares[0].isnan()

    def recompute(self, walkers: Tensor) -> None:
        held = self.scales, self.shares, self.log, *self.inverses
        for tensor, fresh in zip(held, self._afresh(walkers), strict=True):
            tensor[..., walkers] = fresh
        self._folded = None

    def by_terms(self) -> list[Tensor]:
        """The derivatives of the sum, over psi, by the weights and orbitals of its `Terms`."""
        weights = self.terms.weights
        sizes = list(self.terms.counts)
        rows = (self.values[:, 0] / self.scales[:, None]).to(weights.dtype)
        inverses = self.inverses[0].split(sizes) if self.terms.joint else self.inverses
        return [self.shares.T / weights.where(weights != 0, 1)] + [
            torch.einsum("eaw,ejkw->wajk", x, inverse * self.shares)
            for x, inverse in zip(rows.split(sizes), inverses, strict=True)
        ]
