"""Unrestricted solutions that break the symmetry of the reference, as stretched bonds have."""

import math
from itertools import combinations

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import random_normal, seeded
from nosd_torch.kernels.workers import serial_torch
from nosd_torch.meanfield.reference import Reference, canonical, densities, minimise

_NARROW_GAP = 0.1  # hartree
_WORTH_BREAKING = 0.05  # hartree
_MAX_PAIRS = 4


def broken_symmetry(integrals: Integrals, start: Reference, rng: torch.Generator) -> Reference:
    """The unrestricted minimum reached after a random kick to the orbitals near the Fermi level."""

    def kicked(orbitals: Tensor, levels: Tensor, count: int) -> Tensor:
        fermi = levels[max(0, count - 1) : count + 1].mean()
        near = 1 / (1 + 4 * (levels - fermi) ** 2)
        kick = 0.5 * random_normal(orbitals.shape, orbitals, rng, real=True) * near * near[:, None]
        return orbitals @ torch.linalg.matrix_exp(kick - kick.T)

    with serial_torch():
        frames = tuple(map(kicked, start.orbitals, start.levels, start.counts))
        return minimise(integrals, start.counts, frames)


def frontier_gap(integrals: Integrals, reference: Reference) -> float:
    """The least energy that it costs to move one frontier electron, with or without a spin flip.

    Orbitals do not relax. Near or below zero, the reference may have the wrong spin or irrep.
    """
    filled, costs = densities(reference.occupied), []
    for s, (c, n) in enumerate(zip(reference.orbitals, reference.counts, strict=True)):
        for t, (d, k) in enumerate(zip(reference.orbitals, reference.counts, strict=True)):
            if n and k < len(d):
                moved = list(filled)
                moved[s] = moved[s] - torch.outer(c[:, n - 1], c[:, n - 1])
                moved[t] = moved[t] + torch.outer(d[:, k], d[:, k])
                costs.append(integrals.mean_field(tuple(moved))[0] - reference.energy)
    return min(costs, default=math.inf)


def _best_arrangement(integrals: Integrals, solution: Reference) -> Reference:
    """The lowest determinant made by exchanging spins within weakly overlapping pairs."""
    up, down = solution.occupied
    left, overlaps, right = torch.linalg.svd(up.T @ down)
    up, down = up @ left, down @ right.T
    split = [k for k, overlap in enumerate(overlaps.tolist()) if overlap < 0.8][-_MAX_PAIRS:]
    found = []
    for size in range(max(1, len(split))):
        for chosen in map(list, combinations(split[1:], size)):
            first, second = up.clone(), down.clone()
            first[:, chosen], second[:, chosen] = down[:, chosen], up[:, chosen]
            found.append(canonical(integrals, tuple(torch.linalg.qr(u).Q for u in (first, second))))
    return min(found, key=lambda candidate: round(candidate.energy, 7))


def lower_determinant(integrals: Integrals, reference: Reference) -> Reference | None:
    """For stretched bonds, the unrestricted minimum with the best arrangement of its spins.

    There is none where breaking the reference's symmetry gains little.
    """
    if frontier_gap(integrals, reference) > _NARROW_GAP:
        return None
    first = _best_arrangement(integrals, broken_symmetry(integrals, reference, seeded(0)))
    with serial_torch():
        best = minimise(integrals, first.counts, first.orbitals)
    return best if best.energy < reference.energy - _WORTH_BREAKING else None
