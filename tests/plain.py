"""A slow, plain implementation for autograd: the cross-check of the analytic kernels.

It shares no formula with them. Loewdin's rules write a matrix element as a sum over minors of the
overlap matrix, and each minor is expanded into its permutations, so everything is a polynomial in
the orbitals and can be differentiated any number of times at any rank. Use it on a few electrons.
"""

from itertools import combinations, permutations

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.types import Blocks


def _minor(matrix: Tensor, rows: tuple[int, ...], columns: tuple[int, ...]) -> Tensor:
    """The signed minor without these rows and columns."""
    kept_rows = [i for i in range(len(matrix)) if i not in rows]
    orders = list(permutations(j for j in range(len(matrix)) if j not in columns))
    swaps = [
        sum(x > y for x, y in combinations(order, 2)) + sum(rows) + sum(columns) for order in orders
    ]
    index = torch.tensor(orders, dtype=torch.long, device=matrix.device)
    terms = matrix.new_tensor([(-1) ** count for count in swaps])
    for place, row in enumerate(kept_rows):
        terms = terms * matrix[row, index[:, place]]
    return terms.sum()


def plain_elements(integrals: Integrals, bra: Blocks, ket: Blocks) -> Tensor:
    """<bra|H|ket> and <bra|ket> for blocks (m, o_s), which need not be orthonormal."""
    spins = range(len(bra))
    overlaps = [bra[s].mH @ ket[s] for s in spins]

    def others(*skipped: int) -> Tensor:
        product = ket[0].new_ones(())
        for s in spins:
            product = product if s in skipped else product * _minor(overlaps[s], (), ())
        return product

    def two_body(s: int, t: int) -> Tensor:
        eri = integrals.two_body.block(s, t).to(ket[0].dtype)
        return torch.einsum(
            "pqrs,pi,qj,rk,sl->ijkl", eri, bra[s].conj(), ket[s], bra[t].conj(), ket[t]
        )

    total = integrals.core * others()
    cofactors = []
    for s, matrix in enumerate(overlaps):
        electrons = range(len(matrix))
        minors = [_minor(matrix, (i,), (j,)) for i in electrons for j in electrons]
        cofactors.append(torch.stack(minors).view_as(matrix) if minors else matrix)
        one = bra[s].mH @ integrals.one_body[s].to(matrix.dtype) @ ket[s]
        two = two_body(s, s)
        within = (one * cofactors[s]).sum()
        for i, k in combinations(electrons, 2):
            for j, n in combinations(electrons, 2):
                within = within + (two[i, j, k, n] - two[i, n, k, j]) * _minor(
                    matrix, (i, k), (j, n)
                )
        total = total + within * others(s)
    if len(bra) == 2:
        total = total + torch.einsum("ijkl,ij,kl->", two_body(0, 1), *cofactors)
    return torch.stack([total, others()])


def plain_energy(integrals: Integrals, coeffs: Tensor, dets: Blocks) -> Tensor:
    """The energy of a sum of `coeffs` (N,) and `dets` (N, m, o_s), computed pair by pair."""
    singles = list(zip(coeffs, zip(*dets, strict=True), strict=True))
    terms = [
        c.conj() * d * plain_elements(integrals, bra, ket)
        for c, bra in singles
        for d, ket in singles
    ]
    numerator, norm = torch.stack(terms).sum(0).real
    return numerator / norm
