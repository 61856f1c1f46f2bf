"""Four-index integrals in the form that builds Fock matrices the fastest."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Dense, Integrals


@dataclass(frozen=True, eq=False)
class _Packed(Dense):
    """Spin-free integrals that take only symmetric densities, and read a quarter of the numbers."""

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """The indices p >= q of each pair, and the number of each pair as a matrix (m, m)."""
        size = len(self.tensors[0])
        p, q = torch.tril_indices(size, size, device="cpu")
        numbers = p.new_empty(size, size)
        numbers[p, q] = numbers[q, p] = torch.arange(len(p), device="cpu")
        return p, q, numbers

    def _matrix(self, tensor: Tensor) -> Tensor:
        p, q, _ = self._pairs
        rows = tensor[p, q]
        return (rows[:, p, q] + rows[:, q, p]) / (1 + (p == q))

    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor]:
        return self._matrix(self.tensors[0]), self._matrix(self.tensors[0].permute(0, 3, 2, 1))

    def _field(self, matrix: Tensor, density: Tensor) -> Tensor:
        p, q, numbers = self._pairs
        return (matrix @ density[p, q]).take(numbers)

    def coulomb(self, s: int, t: int, density: Tensor) -> Tensor:
        return self._field(self._matrices[0], density)

    def exchange(self, s: int, density: Tensor) -> Tensor:
        return self._field(self._matrices[1], density)


def for_many_fock_matrices(integrals: Integrals) -> Integrals:
    """The same integrals, for symmetric densities only. They take half as much memory again."""
    two_body = integrals.two_body
    if isinstance(two_body, Dense) and two_body.spin_free:
        return replace(integrals, two_body=_Packed(two_body.tensors))
    return integrals
