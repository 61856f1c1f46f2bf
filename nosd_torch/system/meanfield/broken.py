"""Unrestricted solutions that break the symmetry of the reference, as stretched bonds have."""

import math

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import random_normal, seeded
from nosd_torch.kernels.workers import serial_torch
from nosd_torch.system.meanfield.localised import flipped_from_high_spin
from nosd_torch.system.meanfield.reference import ROUGH, Reference, densities, minimise

_NARROW_GAP = 0.1  # hartree
_WORTH_BREAKING = 0.05  # hartree
_OPEN_OVERLAP = 0.8  # corresponding orbitals that overlap less are two open shells
_ENERGY_DIGITS = 5  # of solutions that agree to these digits, the first is taken
_RIVAL_WINDOW = 0.01  # hartree; with correlation, a solution this far above the lowest may win
_SAME_ENERGY = 1e-4  # hartree; rough solutions this close are taken for images under a symmetry
_SAME_SPINS = 0.8  # two spin densities with a larger cosine between them have one arrangement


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


def _is_new(solution: Reference, known: Reference) -> bool:
    """Whether two solutions arrange their spins differently, and not just by a symmetry."""
    first, second = (torch.sub(*densities(x.occupied)).flatten() for x in (solution, known))
    cosine = float(torch.cosine_similarity(first, second, dim=0))
    return abs(cosine) < _SAME_SPINS and abs(solution.energy - known.energy) > _SAME_ENERGY


def broken_solutions(integrals: Integrals, reference: Reference) -> list[Reference]:
    """Broken-symmetry determinants far below the reference. There may be none.

    Stretched bonds have one. A cluster of three or more metal atoms can have several of nearly
    equal energy, which differ in which local spins are parallel. They are unrestricted minima,
    reached from a random rotation of the orbitals and from the high-spin state. The likeliest
    comes first. It is the lower of two: that from the rotation, and that from the best Ising state.
    """
    if frontier_gap(integrals, reference) > _NARROW_GAP:
        return []
    rng = seeded(0)
    found = [broken_symmetry(integrals, reference, rng, ROUGH)]
    if pairs := open_pairs(found[0]):
        with serial_torch():
            for flipped in flipped_from_high_spin(integrals, found[0], pairs, rng):
                found.append(minimise(integrals, flipped.counts, flipped.orbitals, ROUGH))
    found[:2] = sorted(found[:2], key=lambda solution: round(solution.energy, _ENERGY_DIGITS))
    lowest = min(solution.energy for solution in found)
    highest = min(reference.energy - _WORTH_BREAKING, lowest + _RIVAL_WINDOW)
    distinct: list[Reference] = []
    for solution in found:
        if solution.energy < highest and all(_is_new(solution, x) for x in distinct):
            distinct.append(solution)
    return distinct
