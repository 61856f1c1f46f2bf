"""Unrestricted solutions that break the symmetry of the reference, as stretched bonds have."""

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import random_normal
from nosd_torch.kernels.workers import serial_torch
from nosd_torch.system.meanfield.reference import Reference, minimise

_OPEN_OVERLAP = 0.8  # corresponding orbitals that overlap less are two open shells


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


def open_pairs(solution: Reference) -> int:
    """The number of electron pairs whose up and down corresponding orbitals overlap little."""
    up, down = solution.occupied
    return int((torch.linalg.svdvals(up.T @ down) < _OPEN_OVERLAP).sum())
