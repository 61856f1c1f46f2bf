"""The angular momentum about the axis of a linear molecule, from its integrals and labels alone.

A solver is given neither atoms nor a basis. But a rotation about the axis leaves the integrals as
they are, and it mixes only orbitals that PySCF labels as x and y partners. That fixes it.
"""

from collections.abc import Sequence

import numpy as np
import torch

from nosd_torch.interop.ci_state import Array, CIState
from nosd_torch.system.hamiltonian.axis import momentum_of
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian


def largest_momentum(orbsym: Sequence[int], n_electrons: Sequence[int]) -> int:
    """The largest |Lambda| that these electrons can have in orbitals with these labels."""
    momenta = sorted((momentum_of(x) for x in orbsym if momentum_of(x)), reverse=True)
    positive = momenta[::2]  # two partners make one orbital with +m and one with -m
    signed = [*positive, *(0 for x in orbsym if not momentum_of(x)), *(-m for m in positive[::-1])]
    return sum(sum(signed[:n]) for n in n_electrons)


def rotation_generator(ham: Hamiltonian, orbsym: Sequence[int]) -> Array | None:
    """The real antisymmetric matrix G (m, m) with L_z = iG, or None if a partner is missing.

    It is the mix of rotations between partners that changes a random Fock matrix least. So it is
    also found where CASSCF has made the partners slightly unlike.
    """
    size = len(orbsym)
    momenta = np.array([momentum_of(x) for x in orbsym])
    if any(orbsym.count(x) != orbsym.count(x ^ 1) for x in orbsym if momentum_of(x)):
        return None
    pairs = [(x, y) for x in range(size) for y in range(x) if orbsym[x] ^ orbsym[y] == 1]
    pairs = [(x, y) for x, y in pairs if momenta[x]]
    if not pairs:
        return np.zeros((size, size))
    planes = np.zeros((len(pairs), size, size))
    for plane, (x, y) in zip(planes, pairs, strict=True):
        plane[x, y] = 1
        plane[y, x] = -1

    def fock(density: Array) -> Array:
        tensor = torch.from_numpy(density)
        return ham.integrals.fock((tensor, tensor))[0].numpy()

    noise = np.random.default_rng(0).standard_normal((size, size))
    density = noise + noise.T
    one_body, whole = fock(0 * density), fock(density)
    changes = [
        (fock(x @ density - density @ x) - one_body - (x @ whole - whole @ x)).ravel()
        for x in planes
    ]
    weights = np.linalg.svd(np.array(changes), full_matrices=False)[0][:, -1]
    generator = np.tensordot(weights, planes, axes=1)
    for momentum in set(momenta) - {0}:  # each block must have the eigenvalues +-i m
        block = np.ix_(momenta == momentum, momenta == momentum)
        left, _, right = np.linalg.svd(generator[block])
        generator[block] = momentum * left @ right
    return generator


def squared_momentum(state: CIState, generator: Array) -> float:
    """The mean of L_z^2, from the state's densities."""
    n_electrons = sum(state.n_electrons)
    if n_electrons == 1:
        orbital = np.asarray(state).ravel()
        return float(np.square(generator @ orbital).sum())
    two = state.pair_density()
    one = np.einsum("pqrr->pq", two) / (n_electrons - 1)
    pairs = np.einsum("pq,pqrs,rs->", generator, two, generator)
    return -float(pairs + np.vdot(generator @ generator, one))
