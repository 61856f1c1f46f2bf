"""The Hubbard model on a chain or a box of sites."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nosd_torch.errors import InputError
from nosd_torch.kernels.integrals import Factored, Integrals
from nosd_torch.kernels.linalg import seeded
from nosd_torch.limits import MAX_ORBITALS
from nosd_torch.system.hamiltonian.contents import Contents
from nosd_torch.system.hamiltonian.symmetry import Operation, Symmetries, verified
from nosd_torch.system.meanfield.broken import broken_symmetry
from nosd_torch.system.meanfield.electrons import split_electrons
from nosd_torch.system.meanfield.reference import densities, find_reference

_BROKEN_SYMMETRY_STARTS = 6
_ENERGY_DIGITS = 7  # of mean fields that agree to these digits, the first is taken


def _axes(
    shape: int | Sequence[int], periodic: bool | Sequence[bool]
) -> tuple[list[int], list[bool]]:
    """The length of each axis, and whether it is periodic."""
    sides = np.array(shape, dtype=object, ndmin=1).tolist()
    whole = all(isinstance(x, int | np.integer) and x > 0 for x in sides)
    if not (sides and whole and math.prod(sides) <= MAX_ORBITALS):
        raise InputError(
            f"A lattice needs 1 to {MAX_ORBITALS} sites, with every side a positive integer, not "
            f"{shape!r}."
        )
    given = np.array(periodic, dtype=object)
    if given.shape not in ((), (len(sides),)) or any(x not in (True, False) for x in given.flat):
        raise InputError(
            f"`periodic` is True or False, or holds one of them for each side of {tuple(sides)}, "
            f"not {periodic!r}."
        )
    return [int(x) for x in sides], np.broadcast_to(given, len(sides)).tolist()


def hubbard_model(
    shape: Sequence[int], u: float, t: float, periodic: Sequence[bool]
) -> tuple[Integrals, list[Operation]]:
    """Integrals over the sites in row-major order, and the generators of the space group."""
    size = math.prod(shape)
    if not math.isfinite(u + t):
        raise InputError("The interaction u and the hopping t must be finite numbers.")
    sites = torch.arange(size, device="cpu").reshape(tuple(shape))
    unit = torch.eye(size, dtype=torch.float64, device="cpu")
    hopping = torch.zeros_like(unit)
    moves: list[tuple[str, Tensor]] = []
    for axis, length in enumerate(shape):
        bonds = length if periodic[axis] else length - 1
        here, there = (x.narrow(axis, 0, bonds).flatten() for x in (sites, sites.roll(-1, axis)))
        if length > 1:  # assigned and not added, so that a ring of two sites has one bond
            hopping[here, there] = hopping[there, here] = -t
        if periodic[axis] and length > 1:
            moves.append((f"T{axis}", sites.roll(1, axis)))
    moves += [
        (f"mirror{axis}", sites.flip(axis)) for axis, length in enumerate(shape) if length > 1
    ]
    for a, b in itertools.combinations(range(len(shape)), 2):
        if shape[a] == shape[b] > 1 and periodic[a] == periodic[b]:
            moves.append((f"swap{a}{b}", sites.transpose(a, b)))
    vectors = unit[:, :, None] * unit * math.sqrt(abs(u))
    interaction = Factored(vectors, unit.new_full((size,), math.copysign(1.0, u)))
    integrals = Integrals(0.0, (hopping, hopping), interaction, (unit / 2, unit / 2))
    return integrals, [Operation(name, "lattice", unit[moved.flatten()]) for name, moved in moves]


def hubbard_contents(
    shape: int | Sequence[int],
    u: float,
    t: float,
    n_electrons: int | None,
    spin: int | None,
    periodic: bool | Sequence[bool],
) -> Contents:
    """The model with its lowest mean field, for the arguments of `Hamiltonian.hubbard`."""
    sides, closed = _axes(shape, periodic)
    integrals, operations = hubbard_model(sides, u, t, closed)
    size = math.prod(sides)
    counts = split_electrons(size if n_electrons is None else n_electrons, spin, size)
    restricted = find_reference(integrals, counts, restricted=True)
    rng = seeded(0)
    broken = [broken_symmetry(integrals, restricted, rng) for _ in range(_BROKEN_SYMMETRY_STARTS)]
    reference = min([restricted, *broken], key=lambda found: round(found.energy, _ENERGY_DIGITS))
    integrals = replace(integrals, density=densities(reference.occupied))
    return Contents(integrals, reference, Symmetries(verified(integrals, operations)))
