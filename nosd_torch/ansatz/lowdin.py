"""The Löwdin expansion: a spin-projected determinant as a sum of unrestricted ones.

Take corresponding orbitals, the singular vectors of U_up+ U_down. A pair of equal orbitals is a
closed shell, which no spin rotation changes. The n orbitals that are open are assigned to the two
spins in every possible way. A term that exchanges j orbitals between the spins has the weight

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

_CLOSED = 1e-13
"""A pair of corresponding orbitals is closed if their squared overlap is this near to one."""

_NEGLIGIBLE = 1e-12
"""Terms whose coefficient is below this share of the largest are left out."""


def without_rotations(psi: SlaterSum) -> Projector:
    """The state's projector without its spin rotations. For M = 0 the spin flip replaces them."""
    up, down = psi.n_electrons
    projector = psi.projector
    flip = (-1) ** round(spin_kept(projector.quadrature, 0)) if up == down else 0
    return replace(projector, quadrature=projector.quadrature[:0], flip=flip)


def _corresponding(psi: SlaterSum) -> tuple[Tensor, Blocks, Tensor]:
    """The state in corresponding orbitals, with the unpaired and the most open ones first.

    Returns the coefficients (N,), the orbitals, and each pair's openness 1 - overlap^2 (N, pairs).
    """
    coeffs, dets = unit_form(psi)
    up, down = (u.real for u in dets) if psi.real else dets
    left, overlaps, right = torch.linalg.svd(up.mH @ down)
    mixings = [x.flip(2).to(coeffs.dtype) for x in (left, right.mH)]
    coeffs = coeffs / torch.linalg.det(mixings[0]) / torch.linalg.det(mixings[1])
    return coeffs, (dets[0] @ mixings[0], dets[1] @ mixings[1]), 1 - overlaps.flip(1).square()


def _n_terms(pairs: int, twice_m: int) -> int:
    """The number of terms for this many open pairs. For M = 0 the spin flip supplies half."""
    return math.comb(2 * pairs + abs(twice_m), pairs) // (2 if pairs and not twice_m else 1)


def _pairs_to_open(psi: SlaterSum, coeffs: Tensor, openness: Tensor, limit: float) -> list[int]:
    """How many pairs of each determinant count as open, for at most `limit` terms in all.

    The pairs that have the most weight for each new term are opened first.
    """
    twice_m = psi.n_electrons[0] - psi.n_electrons[1]
    least = round(spin_kept(psi.projector.quadrature, twice_m) - abs(twice_m) / 2)
    counts = [least] * psi.n_dets
    offers = [
        (weight * share / _n_terms(k + 1, twice_m), det, k + 1)
        for det, weight in enumerate(coeffs.abs().square().tolist())
        for k, share in enumerate(openness[det].tolist())
        if share > _CLOSED and k >= least
    ]
    total = psi.n_dets * _n_terms(least, twice_m)
    for _, det, count in sorted(offers, key=lambda offer: -offer[0]):
        more = _n_terms(count, twice_m) - _n_terms(counts[det], twice_m)
        if total + more <= limit:
            total += more
            counts[det] = count
    return counts


def lowdin_size(psi: SlaterSum) -> int:
    """An upper bound on the number of determinants in the complete `lowdin_expansion`."""
    coeffs, _, openness = _corresponding(psi)
    twice_m = psi.n_electrons[0] - psi.n_electrons[1]
    return sum(_n_terms(k, twice_m) for k in _pairs_to_open(psi, coeffs, openness, math.inf))


def _terms(counts: tuple[int, ...], pairs: int, quadrature: Tensor) -> tuple[Tensor, Tensor]:
    """The weights (T,) of the terms, and the order (T, n) in which each takes the n orbitals."""
    up, down = counts
    ups = range(pairs + max(0, up - down))
    downs = range(up, up + pairs + max(0, down - up))
    # The spin flip supplies the terms in which the first orbital changes its spin.
    halved = up == down and pairs > 0
    movable, copies = (ups[1:], 2) if halved else (ups, 1)
    half_angles = quadrature[:, 0] / 2
    weights, orders = [], []
    for j in range(pairs + 1):
        unmoved = len(ups) + len(downs) - 2 * j
        factors = half_angles.sin() ** (2 * j) * half_angles.cos() ** unmoved
        for lowered in combinations(movable, j):
            for raised in combinations(downs, j):
                swap = dict(zip(lowered + raised, raised + lowered, strict=True))
                orders.append([swap.get(k, k) for k in range(up + down)])
                weights.append(copies * factors @ quadrature[:, 1])
    return torch.stack(weights), torch.tensor(orders, device="cpu")


def lowdin_expansion(psi: SlaterSum, limit: float = math.inf) -> SlaterSum:
    """A spin-projected state as a sum under its projector `without_rotations`.

    It is the same state, unless that would take more than `limit` determinants. The least open
    pairs are then left unprojected.
    """
    coeffs, dets, openness = _corresponding(psi)
    columns = torch.cat(dets, dim=2)
    counts = _pairs_to_open(psi, coeffs, openness, limit)
    tables = {k: _terms(psi.n_electrons, k, psi.projector.quadrature) for k in set(counts)}
    weights = torch.cat([c * tables[k][0].to(c) for c, k in zip(coeffs, counts, strict=True)])
    terms = (
        u[:, tables[k][1].to(u.device)].movedim(1, 0).split(list(psi.n_electrons), dim=2)
        for u, k in zip(columns, counts, strict=True)
    )
    blocks, _, factor = orthonormalise(join(*terms))
    weights = weights * factor
    kept = weights.abs() > _NEGLIGIBLE * weights.abs().max()
    return SlaterSum(weights[kept], take(blocks, kept), without_rotations(psi), real=psi.real)
