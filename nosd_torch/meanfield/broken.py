"""Unrestricted solutions that break the symmetry of the reference, as stretched bonds have."""

import math

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import random_normal, seeded
from nosd_torch.kernels.workers import serial_torch
from nosd_torch.meanfield.localised import flipped_from_high_spin
from nosd_torch.meanfield.reference import ROUGH, Reference, densities, minimise

_NARROW_GAP = 0.1  # hartree
_WORTH_BREAKING = 0.05  # hartree
_OPEN_OVERLAP = 0.8  # corresponding orbitals that overlap less are two open shells
_ENERGY_DIGITS = 5  # of solutions that agree to these digits, the first is taken


def broken_symmetry(
    integrals: Integrals, start: Reference, rng: torch.Generator, tolerance: float = 1e-7
) -> Reference:
    """The unrestricted minimum reached after a random kick to the orbitals near the Fermi level."""

    def kicked(orbitals: Tensor, levels: Tensor, count: int) -> Tensor:
        fermi = levels[max(0, count - 1) : count + 1].mean()
        near = 1 / (1 + 4 * (levels - fermi) ** 2)
        kick = 0.5 * random_normal(orbitals.shape, orbitals, rng, real=True) * near * near[:, None]
        return orbitals @ torch.linalg.matrix_exp(kick - kick.T)

    with serial_torch():
        bases = tuple(map(kicked, start.orbitals, start.levels, start.counts))
        return minimise(integrals, start.counts, bases, tolerance)


def frontier_gap(integrals: Integrals, reference: Reference) -> float:
    """The least energy that it costs to move one frontier electron, with or without a spin flip.

    Orbitals do not relax. Near or below zero, the reference may have the wrong spin or irrep.
    """
    filled = densities(reference.occupied)
    costs = []
    for s, (c, n) in enumerate(zip(reference.orbitals, reference.counts, strict=True)):
        for t, (d, k) in enumerate(zip(reference.orbitals, reference.counts, strict=True)):
            if n and k < len(d):
                moved = list(filled)
                moved[s] = moved[s] - torch.outer(c[:, n - 1], c[:, n - 1])
                moved[t] = moved[t] + torch.outer(d[:, k], d[:, k])
                costs.append(integrals.mean_field(tuple(moved))[0] - reference.energy)
    return min(costs, default=math.inf)


def open_pairs(solution: Reference) -> int:
    """The number of electron pairs whose up and down corresponding orbitals overlap little."""
    up, down = solution.occupied
    return int((torch.linalg.svdvals(up.T @ down) < _OPEN_OVERLAP).sum())


def lower_determinant(integrals: Integrals, reference: Reference) -> Reference | None:
    """A broken-symmetry determinant far below the reference, or None if none is found.

    Stretched bonds and metal clusters have one. It is the lower of two unrestricted minima, one
    reached from a random rotation of the orbitals and one from the high-spin state.
    """
    if frontier_gap(integrals, reference) > _NARROW_GAP:
        return None
    rng = seeded(0)
    best = broken_symmetry(integrals, reference, rng, ROUGH)
    if pairs := open_pairs(best):
        with serial_torch():
            flipped = flipped_from_high_spin(integrals, best, pairs, rng)
            flipped = minimise(integrals, flipped.counts, flipped.orbitals, ROUGH)
        best = min(best, flipped, key=lambda candidate: round(candidate.energy, _ENERGY_DIGITS))
    return best if best.energy < reference.energy - _WORTH_BREAKING else None
