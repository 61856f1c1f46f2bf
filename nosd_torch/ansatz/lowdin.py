"""A spin-projected determinant as a sum of unrestricted ones, by Loewdin's formula.

In corresponding orbitals, the singular vectors of U_up+ U_down, a pair of equal orbitals is a
singlet, and no rotation changes it. The n orbitals that are open are dealt to the spins anew. A
deal that exchanges j columns between the blocks has the weight

    sum over the quadrature of  w sin(angle / 2)^2j cos(angle / 2)^(n - 2j).
"""

import math
from dataclasses import replace
from itertools import combinations

import torch
from torch import Tensor

from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.quadrature import spin_kept
from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.kernels.linalg import orthonormalise
from nosd_torch.kernels.types import Blocks, join, take

_CLOSED = 1e-13  # a pair is closed if its overlap squared is this near to one
_NEGLIGIBLE = 1e-12  # of the largest coefficient


def without_rotations(psi: SlaterSum) -> Projector:
    """The state's projector, with the spin flip at most in place of its rotations."""
    (up, down), projector = psi.n_electrons, psi.projector
    flip = (-1) ** round(spin_kept(projector.quadrature, 0)) if up == down else 0
    return replace(projector, quadrature=projector.quadrature[:0], flip=flip)


def _corresponding(psi: SlaterSum) -> tuple[Tensor, Blocks, Tensor]:
    """Coefficients, orbitals with the unpaired and most open ones first, and 1 - overlap^2."""
    coeffs, dets = unit_form(psi)
    up, down = (u.real for u in dets) if psi.real else dets
    left, overlaps, right = torch.linalg.svd(up.mH @ down)
    turns = [x.flip(2).to(coeffs.dtype) for x in (left, right.mH)]
    coeffs = coeffs / torch.linalg.det(turns[0]) / torch.linalg.det(turns[1])
    return coeffs, (dets[0] @ turns[0], dets[1] @ turns[1]), 1 - overlaps.flip(1).square()


def _n_deals(pairs: int, twice_m: int) -> int:
    """For M = 0 the spin flip supplies every other deal."""
    return math.comb(2 * pairs + abs(twice_m), pairs) // (2 if pairs and not twice_m else 1)


def _pairs_to_open(psi: SlaterSum, coeffs: Tensor, openness: Tensor, limit: float) -> list[int]:
    """How many pairs each determinant opens: those first that weigh most for each new term."""
    twice_m = psi.n_electrons[0] - psi.n_electrons[1]
    least = round(spin_kept(psi.projector.quadrature, twice_m) - abs(twice_m) / 2)
    counts = [least] * psi.n_dets
    offers = [
        (weight * share / _n_deals(k + 1, twice_m), det, k + 1)
        for det, weight in enumerate(coeffs.abs().square().tolist())
        for k, share in enumerate(openness[det].tolist())
        if share > _CLOSED and k >= least
    ]
    total = psi.n_dets * _n_deals(least, twice_m)
    for _, det, count in sorted(offers, key=lambda offer: -offer[0]):
        more = _n_deals(count, twice_m) - _n_deals(counts[det], twice_m)
        if total + more <= limit:
            total, counts[det] = total + more, count
    return counts


def lowdin_size(psi: SlaterSum) -> int:
    """The number of determinants in the exact `dealt` state, at most."""
    coeffs, _, openness = _corresponding(psi)
    twice_m = psi.n_electrons[0] - psi.n_electrons[1]
    return sum(_n_deals(k, twice_m) for k in _pairs_to_open(psi, coeffs, openness, math.inf))


def _deals(counts: tuple[int, ...], pairs: int, quadrature: Tensor) -> tuple[Tensor, Tensor]:
    """Weights (T,), and the order (T, n) of the columns of both blocks side by side."""
    up, down = counts
    ups, downs = range(pairs + max(0, up - down)), range(up, up + pairs + max(0, down - up))
    halved = up == down and pairs > 0  # the first orbital then keeps its spin
    half, weights, orders = quadrature[:, 0] / 2, [], []
    for j in range(pairs + 1):
        factors = half.sin() ** (2 * j) * half.cos() ** (len(ups) + len(downs) - 2 * j)
        for lowered in combinations(ups[halved:], j):
            for raised in combinations(downs, j):
                swap = dict(zip(lowered + raised, raised + lowered, strict=True))
                orders.append([swap.get(k, k) for k in range(up + down)])
                weights.append((1 + halved) * factors @ quadrature[:, 1])
    return torch.stack(weights), torch.tensor(orders, device="cpu")


def lowdin_expansion(psi: SlaterSum, limit: float = math.inf) -> SlaterSum:
    """The state under its `unrotated` projector. It is exact, unless `limit` cuts its size."""
    coeffs, dets, openness = _corresponding(psi)
    columns, counts = torch.cat(dets, dim=2), _pairs_to_open(psi, coeffs, openness, limit)
    tables = {k: _deals(psi.n_electrons, k, psi.projector.quadrature) for k in set(counts)}
    weights = torch.cat([c * tables[k][0].to(c) for c, k in zip(coeffs, counts, strict=True)])
    terms = (
        u[:, tables[k][1].to(u.device)].movedim(1, 0).split(list(psi.n_electrons), dim=2)
        for u, k in zip(columns, counts, strict=True)
    )
    blocks, _, factor = orthonormalise(join(*terms))
    weights = weights * factor
    kept = weights.abs() > _NEGLIGIBLE * weights.abs().max()
    return SlaterSum(weights[kept], take(blocks, kept), without_rotations(psi), real=psi.real)
