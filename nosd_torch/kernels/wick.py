"""Wick's theorem between two determinants: spin, densities and general K-body operators.

All follow from the transition density G = U inv(A) B+, for a bra B and a ket U with A = B+ U:
<B|p1+ .. pK+ qK .. q1|U> = det(A) det(G[q_a, p_b]).
"""

from itertools import combinations, permutations

import torch
from torch import Tensor

from nosd_torch.kernels.linalg import eye, invert, trace
from nosd_torch.kernels.pairs import pair_batches
from nosd_torch.kernels.types import Blocks, chunks

_MAX_AMPLIFICATION = 1e3


def spin_elements(bra: Blocks, kets: Blocks) -> Tensor:
    """<bra|S^2|J> and <bra|J>, shape (2, K), in O(m n^2) a pair.

    With G_st the spin blocks of G:  S^2 = n - n^2/4 + (tr G_st tr G_ts - tr (G_ss G_tt)) / 2.
    """
    result, n = kets[0].new_zeros(2, len(kets[0])), sum(u.shape[1] for u in bra)
    rows = torch.cat(bra if len(bra) == 2 else bra[0].chunk(2), dim=1).conj()
    for pairs in pair_batches(bra, kets, order=2, numbers=8 * rows.numel()):
        thetas = [u @ a for u, a in zip(pairs.kets, pairs.inverse, strict=True)]
        crossed = torch.cat(thetas if len(bra) == 2 else thetas[0].chunk(2, dim=1), dim=2).mT @ rows
        if len(bra) == 2:
            spins = crossed.new_tensor(sum(u.shape[1] ** 2 for u in bra))
        else:
            traces = trace(crossed.unflatten(2, (2, n)).unflatten(1, (2, n)).transpose(2, 3))
            spins = (traces * traces.mT).sum((1, 2))
        local = n - n * n / 4 + (spins - (crossed * crossed.mT).sum((1, 2))) / 2
        result.index_add_(1, pairs.origin, torch.stack([local * pairs.overlap, pairs.overlap]))
    return result


def one_body_sum(bra: Blocks, kets: Blocks, weights: Tensor) -> Blocks:
    """sum_J weights[J] <bra|q+ p|J> as [p, q], for each spin block."""
    sums = [torch.zeros_like(u) for u in bra]
    for pairs in pair_batches(bra, kets, order=1, numbers=4 * sum(u.numel() for u in bra)):
        weight = (weights[pairs.origin] * pairs.overlap)[:, None, None]
        for total, u, a in zip(sums, pairs.kets, pairs.inverse, strict=True):
            total += (u @ (weight * a)).sum(0)
    return tuple(total @ u.mH for total, u in zip(sums, bra, strict=True))


def two_body_sum(bra: Blocks, kets: Blocks, weights: Tensor) -> Blocks:
    """sum_J weights[J] <bra|p+ r+ s q|J> as [p, q, r, s], for each pair of spin blocks s <= t."""
    sizes = [u.numel() for u in bra]
    moments = weights.new_zeros(sum(sizes), sum(sizes))
    for pairs in pair_batches(bra, kets, order=2, numbers=4 * sum(sizes)):
        thetas = torch.cat(
            [(u @ a).flatten(1) for u, a in zip(pairs.kets, pairs.inverse, strict=True)], dim=1
        )
        moments.addmm_(thetas.T * (weights[pairs.origin] * pairs.overlap), thetas)
    result = []
    for s, strip in enumerate(moments.split(sizes)):
        for t, block in list(enumerate(strip.split(sizes, dim=1)))[s:]:
            block = block.reshape(*bra[s].shape, *bra[t].shape)
            block = block - block.transpose(1, 3) if s == t else block
            half = torch.einsum("qisj,rj->iqrs", block, bra[t].conj())
            result.append(torch.tensordot(bra[s].conj(), half, dims=1))
    return tuple(result)


def _antisymmetrised(operator: Tensor) -> Tensor:
    """Sum over the orders of the annihilators, and join each p_a with its q_a into one axis."""
    rank = operator.ndim // 2
    total = operator.new_zeros(operator.shape)
    for order in permutations(range(rank)):
        sign = (-1) ** sum(a > b for a, b in combinations(order, 2))
        total += sign * operator.permute(*(x for a, b in enumerate(order) for x in (a, rank + b)))
    return total.reshape((len(operator) ** 2,) * rank)


def _contract(tensor: Tensor, factors: Tensor) -> Tensor:
    """Contract every axis of `tensor` with factors (P, n, axis); the result is (P, n, .., n)."""
    result = tensor[None]
    for _ in range(tensor.ndim):
        result = (factors @ result.reshape(len(result), tensor.shape[0], -1)).mT
    return result.reshape(len(factors), *(factors.shape[1],) * tensor.ndim)


def _regular_form(tensor: Tensor, bra: Tensor, kets: Tensor) -> Tensor:
    overlap, inverse = invert(bra.mH @ kets)
    return overlap * _contract(tensor, (kets @ inverse @ bra.mH).mT.flatten(1)[:, None]).flatten()


def _svd_form(tensor: Tensor, bra: Tensor, kets: Tensor) -> Tensor:
    """With A made diagonal, each term keeps the singular values that it leaves alone."""
    left, values, right = torch.linalg.svd(bra.mH @ kets)
    dyads = torch.einsum("kpi,kqi->kipq", (bra @ left).conj(), kets @ right.mH).flatten(2)
    terms, count = _contract(tensor, dyads).flatten(1), values.shape[1]
    used = eye(count, values)
    for _ in range(tensor.ndim - 1):
        used = (used[:, None] + eye(count, values)).flatten(0, 1)
    weights = torch.where(used > 0, 1, values[:, None]).prod(2) * (used.amax(1) < 2)
    return torch.linalg.det(left @ right) * (terms * weights).sum(1)


def operator_elements(operator: Tensor, bras: Tensor, kets: Tensor) -> Tensor:
    """<I|O|J>, shape (N, K), for generalised determinants and a K-body operator.

    O = sum operator[p1, .., pK, q1, .., qK] p1+ .. pK+ qK .. q1. Each pair takes the regular form
    if that is accurate, and the SVD form otherwise.
    """
    tensor, result = _antisymmetrised(operator), kets.new_zeros(len(bras), len(kets))
    per_pair = 32 * kets.shape[2] * max(tensor.numel() // len(tensor), len(tensor))
    for bra, row in zip(bras, result, strict=True):
        for part in chunks(len(kets), per_pair, kets.device):
            smallest = torch.linalg.svdvals(bra.mH @ kets[part])[:, -1]
            regular = smallest**tensor.ndim > 1 / _MAX_AMPLIFICATION
            for form, chosen in ((_regular_form, regular), (_svd_form, ~regular)):
                if chosen.any():
                    row[part][chosen] = form(tensor, bra, kets[part][chosen])
    return result
