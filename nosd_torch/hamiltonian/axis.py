"""The quarter turn about a linear molecule's axis, from its integrals and PySCF's labels alone."""

import math
from collections.abc import Sequence

import torch
from pyscf.symm.basis import linearmole_irrep2momentum
from torch import Tensor

from nosd_torch.hamiltonian.symmetry import NEARLY, violation
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import random_normal, seeded


def momentum_of(irrep: int) -> int:
    """|Lambda| for PySCF's number of an irrep of Dooh or Coov."""
    return abs(int(linearmole_irrep2momentum(irrep)))


def _generator(integrals: Integrals, pairs: list[tuple[int, int]], seen: Tensor) -> Tensor:
    """The mix of these plane rotations that least changes the integrals among the `seen` orbitals.

    Partners may come in any order and with any signs, so the labels do not fix it.
    """
    h, mask = integrals.one_body[0], seen[:, None] & seen
    noise = random_normal(h.shape, h, seeded(0), real=True)
    density = (noise + noise.T) * mask
    fock, planes = integrals.fock((density,) * 2)[0], h.new_zeros(len(pairs), *h.shape)
    for plane, (x, y) in zip(planes, pairs, strict=True):
        plane[x, y], plane[y, x] = 1, -1
    changes = [
        integrals.fock((plane @ density - density @ plane,) * 2)[0]
        - h
        - (plane @ fock - fock @ plane)
        for plane in planes
    ]
    weights = torch.linalg.svd(torch.stack(changes)[:, mask], full_matrices=False).U[:, -1]
    return torch.tensordot(weights, planes, dims=1)


def quarter_turn(integrals: Integrals, orbsym: Sequence[int]) -> Tensor | None:
    """Its matrix on the orbitals, or None if their x and y partners are not alike."""
    momenta = integrals.one_body[0].new_tensor([momentum_of(x) for x in orbsym])
    odd, angles = momenta % 2 == 1, math.pi / 2 * momenta
    turn = torch.diag(angles.cos().round())
    pairs = [
        (x, y)
        for x, first in enumerate(orbsym)
        for y, second in enumerate(orbsym[:x])
        if odd[x] and first ^ second == 1
    ]
    if pairs:
        left, values, right = torch.linalg.svd(_generator(integrals, pairs, odd | (momenta == 0)))
        turn += angles.sin().round()[:, None] * (left * (values > 1e-6)) @ right
    whole = abs(float(turn.det())) > 0.5
    return turn if whole and violation(integrals, turn) < NEARLY else None
