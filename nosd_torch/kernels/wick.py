"""Wick's theorem between two determinants: spin and general K-body operators.

All follow from the transition density G = U inv(A) B+, for a bra B and a ket U with A = B+ U:
<B|p1+ .. pK+ qK .. q1|U> = det(A) det(G[q_a, p_b]).
"""

from itertools import combinations, permutations

import torch
from torch import Tensor

from nosd_torch.kernels.linalg import eye, generalise, invert
from nosd_torch.kernels.pairs import Pairs, project
from nosd_torch.kernels.spectral import svdvals
from nosd_torch.kernels.types import Blocks, chunks

_MAX_AMPLIFICATION = 1e3
"""The factor by which the regular form of a K-body element may amplify rounding errors."""


def spin_elements(bras: Blocks, pairs: Pairs) -> Tensor:
    """<I|S^2|J> / <I|J> for bras (B, m, o), shape (B, K), in O(m n^2) a pair.

    With G_st the spin blocks of G:  S^2 = n - n^2/4 + (tr G_st tr G_ts - tr (G_ss G_tt)) / 2.
    """
    n = sum(u.shape[2] for u in bras)
    thetas = pairs.thetas()
    if len(thetas) == 2:
        crossed = project(torch.cat(thetas, dim=2), torch.cat(bras, dim=2))
        spins: Tensor | int = sum(u.shape[2] ** 2 for u in bras)
    else:
        halves = torch.cat(generalise(bras)[0].chunk(2, dim=1), dim=2)
        crossed = project(torch.cat(thetas[0].chunk(2, dim=3), dim=2), halves)
        traces = torch.einsum("bksiti->bkst", crossed.unflatten(3, (2, n)).unflatten(2, (2, n)))
        spins = (traces * traces.mT).sum((2, 3))
    return n - n * n / 4 + (spins - (crossed * crossed.mT).sum((2, 3))) / 2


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
    """The elements (P,) between a bra (2m, n) and kets (P, 2m, n), by Wick's theorem."""
    overlap, inverse = invert(bra.mH @ kets)
    return overlap * _contract(tensor, (kets @ inverse @ bra.mH).mT.flatten(1)[:, None]).flatten()


def _svd_form(tensor: Tensor, bra: Tensor, kets: Tensor) -> Tensor:
    """The same elements as `_regular_form`, without dividing by the overlap matrix A.

    In the orbitals that make A diagonal, each term is weighted by the singular values of the
    orbitals that the operator does not act on.
    """
    left, values, right = torch.linalg.svd(bra.mH @ kets)
    dyads = torch.einsum("kpi,kqi->kipq", (bra @ left).conj(), kets @ right.mH).flatten(2)
    terms = _contract(tensor, dyads).flatten(1)
    count = values.shape[1]
    used = eye(count, values)
    for _ in range(tensor.ndim - 1):
        used = (used[:, None] + eye(count, values)).flatten(0, 1)
    is_distinct = used.amax(1) < 2  # no orbital is annihilated twice
    weights = torch.where(used > 0, 1, values[:, None]).prod(2).where(is_distinct, 0)
    return torch.linalg.det(left @ right) * (terms * weights).sum(1)


def operator_elements(operator: Tensor, bras: Tensor, kets: Tensor) -> Tensor:
    """<I|O|J>, shape (N, K), for generalised determinants and a K-body operator.

    O = sum operator[p1, .., pK, q1, .., qK] p1+ .. pK+ qK .. q1. Each pair takes the regular form
    if that is accurate, and the SVD form otherwise.
    """
    tensor = _antisymmetrised(operator)
    result = kets.new_zeros(len(bras), len(kets))
    per_pair = 32 * kets.shape[2] * max(tensor.numel() // len(tensor), len(tensor))
    for bra, row in zip(bras, result, strict=True):
        for part in chunks(len(kets), per_pair, kets.device):
            smallest = svdvals(bra.mH @ kets[part])[:, -1]
            regular = smallest**tensor.ndim > 1 / _MAX_AMPLIFICATION
            for form, chosen in ((_regular_form, regular), (_svd_form, ~regular)):
                if chosen.any():
                    row[part][chosen] = form(tensor, bra, kets[part][chosen])
    return result
