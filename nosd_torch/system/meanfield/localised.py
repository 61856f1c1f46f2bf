"""Broken symmetry as a chemist makes it: from the high-spin state, by flipping local spins.

Descent from the restricted mean field rarely finds the high-spin centres of a metal cluster. The
state with all open shells parallel has no such traps.
"""

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import eye, random_normal
from nosd_torch.system.meanfield.reference import ROUGH, Reference, canonical, densities, minimise

_LOCALISING_STEPS = 40
_CHAINS = 64
_LEAST_REPULSION = 0.1  # hartree
_LEAST_GAIN = 1e-10  # hartree; an exchange of two spins that gains less is not made
_ENERGY_DIGITS = 8  # of Ising states that agree to these digits, the first is taken
_MOST_STATES = 4  # the Ising minima that become determinants


def _localised(integrals: Integrals, space: Tensor, rng: torch.Generator) -> Tensor:
    """Orbitals within `space` (m, k) that raise sum_i (ii|ii), as Edmiston and Ruedenberg's do.

    The sum is convex, so the rotation nearest to its gradient never lowers it.
    """
    unit = eye(space.shape[1], space)
    gradient = unit + 0.3 * random_normal(unit.shape, unit, rng, real=True)
    inner = integrals.two_body.rotated(space)
    for _ in range(_LOCALISING_STEPS):
        left, _, right = torch.linalg.svd(gradient)
        rotation: Tensor = left @ right
        gradient = torch.einsum("ipq,qi->pi", inner.fields(0, 1, rotation), rotation)
    return space @ rotation


def _couplings(integrals: Integrals, high: Reference, orbitals: Tensor) -> Tensor:
    """The Ising couplings (k, k) between the localised open shells `orbitals` (m, k).

    Each is the energy of parallel spins less that of opposite ones, which is superexchange less
    direct exchange. `high` is the high-spin determinant.
    """
    same, opposite = (
        torch.einsum("ipq,pj,qj->ij", integrals.two_body.fields(0, s, orbitals), *[orbitals] * 2)
        for s in (0, 1)
    )
    hopping = orbitals.T @ torch.stack(integrals.fock(densities(high.occupied))).mean(0) @ orbitals
    repulsion = (opposite.diagonal()[:, None] + opposite.diagonal()) / 2 - opposite
    superexchange = 2 * hopping.square() / repulsion.clamp(min=_LEAST_REPULSION)
    return (superexchange + same - opposite).fill_diagonal_(0)


def _low_spins(couplings: Tensor, n_up: int, rng: torch.Generator) -> Tensor:
    """Masks (states, k) of the `n_up` up spins in the lowest Ising minima of `couplings` (k, k).

    Each of several random starts descends by exchanging an up spin with a down spin.
    """
    size = len(couplings)
    order = torch.rand(_CHAINS, size, device="cpu", generator=rng).argsort(1)
    spins = 2 * (order < n_up).to(couplings) - 1
    for _ in range(2 * size):
        fields = spins @ couplings
        change = fields[:, None, :] - fields[:, :, None] - 2 * couplings  # [chain, up, down]
        gain, best = change.where(spins[:, :, None] > spins[:, None, :], 0).flatten(1).min(1)
        pair = torch.stack([best // size, best % size], dim=1)
        signs = torch.where(gain < -_LEAST_GAIN, -1, 1)
        spins = spins.scatter(1, pair, spins.gather(1, pair) * signs[:, None])
    energies = ((spins @ couplings) * spins).sum(1).round(decimals=_ENERGY_DIGITS)
    first_of_each = (energies == energies.unique()[:_MOST_STATES, None]).int().argmax(1)
    return spins[first_of_each] > 0


def flipped_from_high_spin(
    integrals: Integrals, solution: Reference, pairs: int, rng: torch.Generator
) -> list[Reference]:
    """Broken-symmetry determinants, made by flipping local spins of a high-spin state.

    That many electron `pairs` of the solution are unpaired, and the high-spin determinant is
    relaxed. Its open shells are localised. Some of their spins are then flipped, so that a result
    has as many up and down electrons as the solution. There is one result for each low arrangement
    of the spins.
    """
    up, down = solution.counts
    total = sum(solution.counts)
    closed = min(up, down) - pairs
    natural = torch.linalg.eigh(-torch.stack(densities(solution.occupied)).sum(0))[1]
    high = minimise(integrals, (total - closed, closed), (natural,), ROUGH)
    natural = torch.linalg.eigh(-torch.stack(densities(high.occupied)).sum(0))[1]
    core = natural[:, :closed]
    shells = _localised(integrals, natural[:, closed : total - closed], rng)
    return [
        canonical(integrals, tuple(torch.cat([core, shells[:, x]], dim=1) for x in (ups, ~ups)))
        for ups in _low_spins(_couplings(integrals, high, shells), up - closed, rng)
    ]
