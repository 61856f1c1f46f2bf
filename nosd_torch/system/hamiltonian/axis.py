"""Rotations about a linear molecule's axis, from its integrals and PySCF's labels alone.

A solver is given neither atoms nor a basis. But a rotation about the axis leaves the integrals as
they are, and it mixes only orbitals that PySCF labels as x and y partners. That fixes it.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import torch
from pyscf.symm.basis import linearmole_irrep2momentum
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import random_normal, seeded
from nosd_torch.system.hamiltonian.symmetry import NEAR_SYMMETRY, violation


def momentum_of(irrep: int) -> int:
    """|Lambda| for PySCF's number of an irrep of Dooh or Coov."""
    return abs(int(linearmole_irrep2momentum(irrep)))


def largest_momentum(orbsym: Sequence[int], n_electrons: Sequence[int]) -> int:
    """The largest |Lambda| that these electrons can have in orbitals with these labels."""
    momenta = sorted((momentum_of(x) for x in orbsym if momentum_of(x)), reverse=True)
    positive = momenta[::2]  # two partners make one orbital with +m and one with -m
    signed = [*positive, *(0 for x in orbsym if not momentum_of(x)), *(-m for m in positive[::-1])]
    return sum(sum(signed[:n]) for n in n_electrons)


def _turn(integrals: Integrals, orbsym: Sequence[int], momentum: int) -> Tensor:
    """The generator (m, m) on the orbitals of one |Lambda|, up to its sign.

    Partners may come in any order and with any signs. So it is the mix of rotations between them
    that least changes a random Fock matrix, among these orbitals and the sigma ones.
    """
    h = integrals.one_body[0]
    momenta = h.new_tensor([momentum_of(x) for x in orbsym])
    rows = (momenta == momentum).nonzero()
    pairs = [(x, y) for x, y in combinations(rows[:, 0].tolist(), 2) if orbsym[x] ^ orbsym[y] == 1]
    planes = h.new_zeros(len(pairs), *h.shape)
    for plane, (x, y) in zip(planes, pairs, strict=True):
        plane[x, y], plane[y, x] = 1, -1

    def fock(density: Tensor) -> Tensor:
        return integrals.fock((density, density))[0]

    judged = (momenta == momentum) | (momenta == 0)
    mask = judged[:, None] & judged
    noise = random_normal(h.shape, h, seeded(0), real=True)
    density = (noise + noise.T) * mask
    whole = fock(density)
    changes = [fock(x @ density - density @ x) - h - (x @ whole - whole @ x) for x in planes]
    weights = torch.linalg.svd(torch.stack(changes)[:, mask], full_matrices=False).U[:, -1]
    generator = torch.tensordot(weights, planes, dims=1)
    left, _, right = torch.linalg.svd(generator[rows, rows.T])
    generator[rows, rows.T] = momentum * left @ right  # with the eigenvalues +-i |Lambda|
    return generator


def rotation_generator(integrals: Integrals, orbsym: Sequence[int]) -> Tensor | None:
    """The real antisymmetric matrix G (m, m) with L_z = iG, or None if a partner is missing.

    `orbsym` holds PySCF's number of each orbital's irrep in Dooh or Coov. G is also found where
    CASSCF has made the partners slightly unlike.
    """
    if any(orbsym.count(x) != orbsym.count(x ^ 1) for x in orbsym if momentum_of(x)):
        return None
    generator = torch.zeros_like(integrals.one_body[0])
    for momentum in sorted(set(map(momentum_of, orbsym)) - {0}):
        turn = _turn(integrals, orbsym, momentum)
        # Two orbitals have the larger exchange integral if their momenta have the same sign.
        is_opposed = (generator * integrals.two_body.exchange(0, turn)).sum() < 0
        generator += -turn if is_opposed else turn
    return generator


def c4_rotation(integrals: Integrals, orbsym: Sequence[int]) -> Tensor | None:
    """The rotation by 90 degrees as an (m, m) matrix, or None if it is no symmetry."""
    generator = rotation_generator(integrals, orbsym)
    if generator is None:
        return None
    momenta = generator.new_tensor([momentum_of(x) for x in orbsym])
    cos, sin = (f(math.pi / 2 * momenta).round() for f in (torch.cos, torch.sin))
    rotation = torch.diag(cos) + sin / momenta.clamp(min=1) * generator
    return rotation if violation(integrals, rotation) < NEAR_SYMMETRY else None
