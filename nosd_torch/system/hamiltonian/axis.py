"""The C4 rotation about a linear molecule's axis, from its integrals and PySCF's labels alone."""

import math
from collections.abc import Sequence

import torch
from pyscf.symm.basis import linearmole_irrep2momentum
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import random_normal, seeded
from nosd_torch.system.hamiltonian.symmetry import NEAR_SYMMETRY, violation

_MIN_SINGULAR_VALUE = 1e-6  # below this, the generator does not act on a direction


def momentum_of(irrep: int) -> int:
    """|Lambda| for PySCF's number of an irrep of Dooh or Coov."""
    return abs(int(linearmole_irrep2momentum(irrep)))


def _generator(integrals: Integrals, pairs: list[tuple[int, int]], judged: Tensor) -> Tensor:
    """The generator of rotations about the axis, up to a factor; (m, m).

    The x and y partners of a degenerate level may come in any order and with any signs, so the
    labels do not fix it. It is found as the combination of rotations within these `pairs` that
    least changes the integrals among the orbitals of the boolean mask `judged`.
    """
    h = integrals.one_body[0]
    mask = judged[:, None] & judged
    noise = random_normal(h.shape, h, seeded(0), real=True)
    density = (noise + noise.T) * mask
    fock = integrals.fock((density,) * 2)[0]
    planes = h.new_zeros(len(pairs), *h.shape)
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


def c4_rotation(integrals: Integrals, orbsym: Sequence[int]) -> Tensor | None:
    """The rotation by 90 degrees as an (m, m) matrix, or None if it is no symmetry.

    `orbsym` holds PySCF's number of each orbital's irrep in Dooh or Coov.
    """
    momenta = integrals.one_body[0].new_tensor([momentum_of(x) for x in orbsym])
    odd = momenta % 2 == 1
    angles = math.pi / 2 * momenta
    rotation = torch.diag(angles.cos().round())
    pairs = [
        (x, y)
        for x, first in enumerate(orbsym)
        for y, second in enumerate(orbsym[:x])
        if odd[x] and first ^ second == 1
    ]
    if pairs:
        left, values, right = torch.linalg.svd(_generator(integrals, pairs, odd | (momenta == 0)))
        left = left.where(values > _MIN_SINGULAR_VALUE, 0)
        rotation += angles.sin().round()[:, None] * left @ right
    # The determinant is 1 in size if every orbital found its partner, and otherwise 0.
    is_orthogonal = round(abs(float(rotation.det()))) == 1
    return rotation if is_orthogonal and violation(integrals, rotation) < NEAR_SYMMETRY else None
