"""The Hubbard model on a chain or a box of sites."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.symmetry import Operation
from nosd_torch.kernels.integrals import Factored, Integrals
from nosd_torch.limits import MAX_ORBITALS


def hubbard_model(
    shape: Sequence[int], u: float, t: float, periodic: bool
) -> tuple[Integrals, list[Operation]]:
    """Integrals over the sites in row-major order, and the generators of the space group."""
    size = math.prod(shape)
    if not shape or min(shape) < 1 or size > MAX_ORBITALS:
        raise InputError(
            f"A lattice needs 1 to {MAX_ORBITALS} sites, with every side positive, not "
            f"{tuple(shape)}."
        )
    if not math.isfinite(u + t):
        raise InputError("The interaction u and the hopping t must be finite numbers.")
    sites = torch.arange(size, device="cpu").reshape(tuple(shape))
    unit = torch.eye(size, dtype=torch.float64, device="cpu")
    hopping = torch.zeros_like(unit)
    moves: list[tuple[str, Tensor]] = []
    for axis, length in enumerate(shape):
        bonds = length if periodic else length - 1
        here, there = (x.narrow(axis, 0, bonds).flatten() for x in (sites, sites.roll(-1, axis)))
        if length > 1:  # assigned, so a ring of two sites has one bond
            hopping[here, there] = hopping[there, here] = -t
        if periodic and length > 1:
            moves.append((f"T{axis}", sites.roll(1, axis)))
    moves += [
        (f"mirror{axis}", sites.flip(axis)) for axis, length in enumerate(shape) if length > 1
    ]
    for a, b in itertools.combinations(range(len(shape)), 2):
        if shape[a] == shape[b] > 1:
            moves.append((f"swap{a}{b}", sites.transpose(a, b)))
    vectors = unit[:, :, None] * unit * math.sqrt(abs(u))
    interaction = Factored(vectors, unit.new_full((size,), math.copysign(1.0, u)))
    integrals = Integrals(0.0, (hopping, hopping), interaction, (unit / 2, unit / 2))
    return integrals, [Operation(name, "lattice", unit[moved.flatten()]) for name, moved in moves]
