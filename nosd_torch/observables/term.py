"""The name of a state as a chemist writes it."""

import math
from weakref import WeakKeyDictionary

import torch

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.observables.operators import mean_of_rotation
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.point_group import c8_rotation
from nosd_torch.system.types import Array

_COSINE_TOLERANCE = 0.1  # a state further from every cos(Lambda pi / 4) has no definite Lambda
_axial_rotations: WeakKeyDictionary[Hamiltonian, Array | None] = WeakKeyDictionary()


def multiplicity(spin_square: float, n_electrons: int, flip: int = 0) -> int:
    """The 2S + 1 nearest to <S^2> that this many electrons can have, at this spin parity."""
    lowest = 3 if flip < 0 else 1 + n_electrons % 2
    counts = range(lowest, n_electrons + 4, 4 if flip else 2)
    return min(counts, key=lambda count: abs((count**2 - 1) / 4 - spin_square))


def _axial_momentum(psi: SlaterSum, ham: Hamiltonian) -> int | None:
    """Lambda of a linear molecule, from the mean cos(Lambda pi / 4) of that rotation."""
    if ham not in _axial_rotations:
        _axial_rotations[ham] = None if ham.molecule is None else c8_rotation(ham.molecule)
    if _axial_rotations[ham] is None:
        return None
    rotation = torch.from_numpy(_axial_rotations[ham])
    # The rotation alone does not commute with the projector, but its sum with its inverse does.
    cosine = (mean_of_rotation(psi, rotation) + mean_of_rotation(psi, rotation.T)) / 2
    momentum = min(range(5), key=lambda k: abs(math.cos(k * math.pi / 4) - cosine))
    return momentum if abs(math.cos(momentum * math.pi / 4) - cosine) <= _COSINE_TOLERANCE else None


@torch.no_grad()
def term_symbol(psi: SlaterSum, ham: Hamiltonian, spin_square: float) -> str:
    """The term symbol of a state, such as ³B₁ or ³Σg⁻.

    Without a point group, it is the multiplicity in words, followed by any characters.
    """
    sector = psi.projector.sector
    count = multiplicity(spin_square, sum(psi.n_electrons), psi.projector.flip)
    return sector.term(count, _axial_momentum(psi, ham) if sector.has_named_irrep else None)
