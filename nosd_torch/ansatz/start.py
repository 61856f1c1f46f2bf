"""Starting orbitals."""

import math
from collections.abc import Sequence
from typing import Literal

import torch

from nosd_torch.errors import InputError
from nosd_torch.kernels.linalg import generalise, orthonormal_columns, random_normal
from nosd_torch.kernels.types import Blocks, join
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.meanfield.reference import Reference

Init = Literal["auto", "random"]

_SPREAD = 0.17  # the size of the random amplitude of the lowest excitation
_LONGEST = 1.6  # the largest expected length of all amplitudes of a determinant together
_LEAST_GAP = 0.3  # hartree; smaller excitation energies count as this
_SPIN_MIXING = 0.05  # the rotation that mixes the spins of a generalised start
# A closed shell gains more from correlation than an open one, and the steps break its symmetry by
# themselves. So a solution is a start of its own only if it lies this far below, in hartree.
_WORTH_BREAKING = 0.05


def near(reference: Reference, count: int, rng: torch.Generator, real: bool) -> Blocks:
    """U = O + V Z, with random Z that falls off with the excitation energy.

    In a large system Z is scaled down, or else its cost in energy would grow with the system.
    """
    gaps = [
        (e[n:, None] - e[:n]).clamp(min=_LEAST_GAP)
        for e, n in zip(reference.levels, reference.counts, strict=True)
    ]
    smallest = min((float(gap.min()) for gap in gaps if gap.numel()), default=1.0)
    length = math.sqrt(sum(float((smallest / gap).sum()) for gap in gaps))
    spread = min(_SPREAD, _LONGEST / max(length, 1.0))
    dets = []
    for orbitals, n, gap in zip(reference.orbitals, reference.counts, gaps, strict=True):
        basis = orbitals.to(torch.complex128)
        z = spread * (smallest / gap).sqrt() * random_normal((count, *gap.shape), basis, rng, real)
        dets.append(basis[:, :n] + basis[:, n:] @ z)
    return orthonormal_columns(tuple(dets))


def broken_centres(ham: Hamiltonian) -> list[Reference]:
    """The survey's lowest solution, if it lies far below the reference, or else none."""
    lowest = ham.survey.lowest
    return [lowest.determinant] if lowest.energy < ham.reference_energy - _WORTH_BREAKING else []


def starting_orbitals(
    ham: Hamiltonian,
    count: int,
    init: Init,
    rng: torch.Generator,
    real: bool,
    generalised: bool,
    centres: Sequence[Reference] = (),
) -> Blocks:
    """Orthonormal determinants (count, m, o): random ones, or ones around each centre in turn.

    The default centre is the mean field. Where breaking its symmetry gains much, the broken
    solution comes first.
    """
    if init not in ("auto", "random"):
        raise InputError(f"Unknown start {init!r}: use 'auto' or 'random'.")
    if init == "random":
        like = ham.reference.orbitals[0].to(torch.complex128)
        shapes = [(count, ham.n_orbitals, n) for n in ham.n_electrons]
        dets = orthonormal_columns(tuple(random_normal(x, like, rng, real) for x in shapes))
    else:
        centres = (centres or [*broken_centres(ham), ham.reference])[:count]
        shares = [len(range(k, count, len(centres))) for k in range(len(centres))]
        dets = join(*(near(x, n, rng, real) for x, n in zip(centres, shares, strict=True)))
    return kicked(generalise(dets), _SPIN_MIXING, rng, real) if generalised else dets


def kicked(dets: Blocks, size: float, rng: torch.Generator, real: bool) -> Blocks:
    """Orthonormal determinants a random rotation of about `size` away from these."""
    moved = tuple(u + size * random_normal(u.shape, u, rng, real) / u.shape[1] ** 0.5 for u in dets)
    return orthonormal_columns(moved)
