"""Starting orbitals."""

import torch

from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.linalg import orthonormalise, random_normal
from nosd_torch.kernels.types import Blocks, join
from nosd_torch.meanfield.broken import lower_determinant
from nosd_torch.meanfield.reference import Reference

_SPREAD = 0.17


def near(reference: Reference, count: int, rng: torch.Generator, real: bool) -> Blocks:
    """U = O + V Z, with random Z that falls off with the excitation energy."""
    gaps = [
        (e[n:, None] - e[:n]).clamp(min=0.3)
        for e, n in zip(reference.levels, reference.counts, strict=True)
    ]
    smallest = min((float(gap.min()) for gap in gaps if gap.numel()), default=1.0)
    dets = []
    for orbitals, n, gap in zip(reference.orbitals, reference.counts, gaps, strict=True):
        frame = orbitals.to(torch.complex128)
        z = _SPREAD * (smallest / gap).sqrt() * random_normal((count, *gap.shape), frame, rng, real)
        dets.append(frame[:, :n] + frame[:, n:] @ z)
    return orthonormalise(tuple(dets))[0]


def starting_orbitals(
    ham: Hamiltonian, count: int, init: str, rng: torch.Generator, real: bool
) -> Blocks:
    """Orthonormal determinants (count, m, o): random ones, or ones around the mean field.

    Where breaking the mean field's symmetry gains much, half lie around the broken solution.
    """
    if init == "random":
        like = ham.reference.orbitals[0].to(torch.complex128)
        return orthonormalise(
            tuple(
                random_normal((count, ham.n_orbitals, n), like, rng, real) for n in ham.n_electrons
            )
        )[0]
    if "centres" not in ham.cache:
        ham.cache["centres"] = [
            x for x in (lower_determinant(ham.integrals, ham.reference), ham.reference) if x
        ]
    centres = ham.cache["centres"][:count]
    return join(
        *(near(x, len(range(k, count, len(centres))), rng, real) for k, x in enumerate(centres))
    )


def kicked(dets: Blocks, size: float, rng: torch.Generator, real: bool) -> Blocks:
    """Orthonormal determinants a random rotation of about `size` away from these."""
    moved = tuple(u + size * random_normal(u.shape, u, rng, real) / u.shape[1] ** 0.5 for u in dets)
    return orthonormalise(moved)[0]
