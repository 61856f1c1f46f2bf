"""The Hamiltonian as kernels see it.

    H = core + sum_s h^s_pq p+ q + 1/2 sum_st (pq|rs)^st p+ r+ s q

All integrals are real. Kernels assume (pq|rs) = (qp|sr) and nothing more, so that the spin penalty
can be part of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from nosd_torch.kernels.linalg import real_matmul
from nosd_torch.kernels.types import Blocks


def _contract_first(orbitals: Tensor, tensor: Tensor) -> Tensor:
    """sum_p conj(orbitals[p, i]) tensor[p, ...] for a real tensor."""
    count = orbitals.shape[1]
    parts = torch.cat([orbitals.real, -orbitals.imag], dim=1).T @ tensor.flatten(1)
    return torch.complex(parts[:count], parts[count:]).unflatten(1, tensor.shape[1:])


@dataclass(frozen=True)
class Dense:
    """Four-index integrals: one tensor for all spins, or three (up-up, up-down, down-down)."""

    tensors: Blocks

    @property
    def spin_free(self) -> bool:
        """Whether one tensor serves all spins."""
        return len(self.tensors) == 1

    def block(self, s: int, t: int) -> Tensor:
        """(pq|rs) with p, q in spin block s and r, s in block t."""
        if self.spin_free:
            return self.tensors[0]
        return self.tensors[s + t] if s <= t else self.tensors[1].permute(2, 3, 0, 1)

    def last(self, s: int, t: int, orbitals: Tensor) -> Tensor:
        """(pq|ri), shape (m, m, m, o), with i a conjugated orbital of block t."""
        return real_matmul(self.block(s, t), orbitals.conj())

    def occupied_pairs(self, bra: Blocks) -> dict[tuple[int, int], Tensor]:
        """(iq|js), shape (o_s, m, o_t, m), for s <= t."""
        pairs = {}
        for t, right in enumerate(bra):
            half = self.last(t, t, right)  # (qi|sj) is (iq|js)
            for s in range(t, -1, -1):
                if s != t and not self.spin_free:
                    half = self.last(s, t, right)
                pairs[s, t] = (
                    (bra[s].mH @ half.flatten(2)).unflatten(2, half.shape[2:]).permute(1, 0, 3, 2)
                )
        return pairs

    def coulomb(self, s: int, t: int, density: Tensor) -> Tensor:
        """J_pq = (pq|rs) D_sr for a real density."""
        return torch.tensordot(self.block(s, t), density.T, dims=2)

    def exchange(self, s: int, density: Tensor) -> Tensor:
        """K_pq = (ps|rq) D_sr for a real density."""
        return density.flatten() @ self.block(s, s).flatten(1, 2)

    def fields(self, s: int, t: int, orbitals: Tensor) -> Tensor:
        """J - K on block s from one electron in each real orbital of block t, shape (o, m, m)."""
        half = self.block(s, t) @ orbitals
        coulomb = torch.einsum("pqri,ri->ipq", half, orbitals)
        return coulomb - torch.einsum("prqi,ri->ipq", half, orbitals) if s == t else coulomb

    def rotated(self, basis: Tensor) -> "Dense":
        """The integrals over the real orbitals in the columns of `basis`."""

        def rotate(tensor: Tensor) -> Tensor:
            for _ in range(4):
                tensor = torch.tensordot(tensor, basis, dims=([0], [0]))
            return tensor

        return Dense(tuple(rotate(tensor) for tensor in self.tensors))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Dense":
        """Apply a function, such as a move to a device, to every tensor."""
        return Dense(tuple(function(tensor) for tensor in self.tensors))


@dataclass(frozen=True)
class Factored:
    """(pq|rs) = sum_x signs[x] L[p, x, q] L[r, x, s] - swap * delta_ps delta_rq, for all spins.

    Signs are negative for attractive interactions. `swap` holds the spin penalty, whose rank is
    too high to store as vectors.
    """

    vectors: Tensor  # (m, x, m)
    signs: Tensor  # (x,)
    swap: float = 0.0
    spin_free: ClassVar[bool] = True

    def block(self, s: int, t: int) -> Tensor:
        """The four-index tensor. It takes m^4 numbers."""
        unit = torch.eye(len(self.vectors), dtype=self.signs.dtype, device=self.signs.device)
        dense = torch.einsum("pxq,rxs->pqrs", self.vectors * self.signs[:, None], self.vectors)
        return dense - self.swap * torch.einsum("ps,rq->pqrs", unit, unit) if self.swap else dense

    def last(self, s: int, t: int, orbitals: Tensor) -> Tensor:
        """(pq|ri), shape (m, m, m, o), with i a conjugated orbital."""
        right = real_matmul(self.vectors, orbitals.conj()) * self.signs[:, None]  # (r, x, i)
        half = real_matmul(self.vectors.mT, right.transpose(0, 1).flatten(1)).unflatten(
            2, orbitals.shape
        )
        half.diagonal(dim1=1, dim2=2).sub_(self.swap * orbitals.conj()[:, :, None])
        return half

    def occupied_pairs(self, bra: Blocks) -> dict[tuple[int, int], Tensor]:
        """(iq|js), shape (o_s, m, o_t, m), for s <= t."""
        halves = _contract_first(torch.cat(bra, dim=1), self.vectors).split(
            [u.shape[1] for u in bra]
        )
        vectors = [x.transpose(0, 1).contiguous() for x in halves]
        return {
            (s, t): torch.tensordot(vectors[s] * self.signs[:, None, None], vectors[t], ([0], [0]))
            - self.swap * torch.einsum("si,qj->iqjs", bra[s].conj(), bra[t].conj())
            for s in range(len(bra))
            for t in range(s, len(bra))
        }

    def coulomb(self, s: int, t: int, density: Tensor) -> Tensor:
        """J_pq = (pq|rs) D_sr for a real density."""
        weights = torch.bmm(self.vectors, density.T[:, :, None]).sum((0, 2)) * self.signs
        return weights @ self.vectors - self.swap * density

    def exchange(self, s: int, density: Tensor) -> Tensor:
        """K_pq = (ps|rq) D_sr for a real density."""
        left, values, right = torch.linalg.svd(density)
        rank = values > 1e-14 * values[0]  # a determinant's density has rank o, far below m
        first = self.vectors @ (left * values)[:, rank] * self.signs[:, None]
        second = torch.tensordot(right[rank], self.vectors, dims=1)
        unit = torch.eye(len(density), dtype=density.dtype, device=density.device)
        return torch.einsum("pxi,ixq->pq", first, second) - self.swap * density.trace() * unit

    def fields(self, s: int, t: int, orbitals: Tensor) -> Tensor:
        """J - K on block s from one electron in each real orbital of block t, shape (o, m, m)."""
        dyads = torch.einsum("pi,qi->ipq", orbitals, orbitals)
        each = [self.coulomb(s, t, d) - (self.exchange(s, d) if s == t else 0) for d in dyads]
        return torch.stack(each) if each else dyads

    def rotated(self, basis: Tensor) -> "Factored":
        """The integrals over the real orbitals in the columns of `basis`."""
        return replace(self, vectors=torch.tensordot(basis.T, self.vectors @ basis, dims=1))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Factored":
        """Apply a function, such as a move to a device, to every tensor."""
        return replace(self, vectors=function(self.vectors), signs=function(self.signs))


@dataclass(frozen=True)
class Integrals:
    """A Hamiltonian for determinants with `len(one_body)` spin blocks."""

    core: float
    one_body: Blocks  # (m, m) per block
    two_body: Dense | Factored
    density: Blocks  # (m, m) per block: any typical density. Single precision expands about it.
    cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def fock(self, densities: Blocks) -> Blocks:
        """h + J - K per block, for real densities (m, m)."""
        return tuple(
            h
            + sum(self.two_body.coulomb(s, t, other) for t, other in enumerate(densities))
            - self.two_body.exchange(s, densities[s])
            for s, h in enumerate(self.one_body)
        )

    def mean_field(self, densities: Blocks) -> tuple[float, Blocks]:
        """Energy and Fock matrices of the determinant with these real densities."""
        fock = self.fock(densities)
        terms = zip(self.one_body, fock, densities, strict=True)
        return self.core + sum(float(((h + f) * d.T).sum()) for h, f, d in terms) / 2, fock

    def rotated(self, basis: Tensor) -> "Integrals":
        """The integrals over the real orbitals in the columns of `basis`."""
        return Integrals(
            self.core,
            tuple(basis.T @ h @ basis for h in self.one_body),
            self.two_body.rotated(basis),
            tuple(basis.T @ d @ basis for d in self.density),
        )

    def to(self, device: torch.device | str) -> "Integrals":
        """The integrals on another device."""
        return Integrals(
            self.core,
            tuple(h.to(device) for h in self.one_body),
            self.two_body.map(lambda tensor: tensor.to(device)),
            tuple(d.to(device) for d in self.density),
        )
