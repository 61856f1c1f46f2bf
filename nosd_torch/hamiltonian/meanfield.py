"""Mean-field determinants for integrals over orbitals in any order and any basis."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import complement, eye, random_normal, seeded
from nosd_torch.kernels.types import Blocks
from nosd_torch.kernels.workers import serial_torch

_NARROW_GAP = 0.1  # hartree
_WORTH_BREAKING = 0.05  # hartree
_MAX_PAIRS = 4


@dataclass(frozen=True)
class Reference:
    """A real determinant, with its Fock matrix diagonal among occupied and among empty orbitals."""

    energy: float
    orbitals: Blocks  # (m, m) per spin, the occupied ones first
    levels: Blocks  # (m,) per spin
    counts: tuple[int, ...]

    @property
    def occupied(self) -> Blocks:
        """The occupied orbitals, (m, o) per spin."""
        return tuple(c[:, :n] for c, n in zip(self.orbitals, self.counts, strict=True))


def densities(occupied: Blocks) -> Blocks:
    """The density matrix of each spin."""
    return tuple(u @ u.T for u in occupied)


def canonical(integrals: Integrals, occupied: Blocks) -> Reference:
    """The reference that these orthonormal orbitals span."""
    energy, fock = integrals.mean_field(densities(occupied))
    orbitals, levels = [], []
    for u, f in zip(occupied, fock, strict=True):
        spaces = (u, complement(u))
        solved = [torch.linalg.eigh(x.T @ f @ x) for x in spaces]
        orbitals.append(torch.cat([x @ s[1] for x, s in zip(spaces, solved, strict=True)], dim=1))
        levels.append(torch.cat([s[0] for s in solved]))
    return Reference(energy, tuple(orbitals), tuple(levels), tuple(u.shape[1] for u in occupied))


def _minimise(integrals: Integrals, counts: tuple[int, ...], frames: Blocks) -> Reference:
    """Rotate one frame for both spins, or one for each, to the nearest minimum of the energy.

    Descent cannot oscillate as Roothaan's iteration does on a degenerate shell.
    """

    def occupied(rotated: Blocks) -> Blocks:
        return tuple(rotated[s % len(rotated)][:, :n] for s, n in enumerate(counts))

    fock = integrals.fock(densities(occupied(frames)))
    levels = torch.stack([(c.T @ f @ c).diagonal() for c, f in zip(frames, fock, strict=False)])
    scale = ((levels[:, :, None] - levels[:, None, :]).abs() + 0.3).rsqrt() / 2

    def rotated(angles: Tensor) -> Blocks:
        generator = (angles.view_as(scale) * scale).tril(-1)
        return tuple(torch.stack(frames) @ torch.linalg.matrix_exp(generator - generator.mT))

    @torch.enable_grad()
    def evaluate(values: Any) -> tuple[float, Any]:
        angles = scale.new_tensor(values, requires_grad=True)
        current = densities(occupied(rotated(angles)))
        energy, fock = integrals.mean_field(tuple(d.detach() for d in current))
        return energy, torch.autograd.grad(current, angles, fock)[0].numpy()

    options = {"maxiter": 300, "ftol": 1e-15, "gtol": 1e-7}
    found = scipy.optimize.minimize(
        evaluate, np.zeros(scale.numel()), jac=True, method="L-BFGS-B", options=options
    )
    return canonical(integrals, occupied(rotated(scale.new_tensor(found.x))))


def _aufbau(integrals: Integrals, counts: tuple[int, ...], guess: Blocks) -> Blocks:
    """Damped Roothaan steps, which choose the occupations. Returns each spin's Fock matrix."""
    for _ in range(20):
        fock = integrals.fock(guess)
        orbitals = torch.linalg.eigh(fock[0] + fock[1])[1]
        filled = densities(tuple(orbitals[:, :n] for n in counts))
        guess = tuple(0.6 * old + 0.4 * new for old, new in zip(guess, filled, strict=True))
    return fock


def find_reference(integrals: Integrals, counts: tuple[int, ...], *, restricted: bool) -> Reference:
    """The lowest determinant found from evenly spread electrons and from the given order."""
    unit = eye(len(integrals.one_body[0]), integrals.one_body[0])
    with serial_torch():
        fock = _aufbau(integrals, counts, tuple(unit * n / len(unit) for n in counts))
        matrices = (fock[0] + fock[1],) if restricted else fock
        starts = [
            (unit,) * len(matrices),
            tuple(unit[:, f.diagonal().argsort(stable=True)] for f in matrices),
            tuple(torch.linalg.eigh(f)[1] for f in matrices),
        ]
        found = [_minimise(integrals, counts, frames) for frames in starts]
    lowest = min(reference.energy for reference in found)
    return next(reference for reference in found if reference.energy < lowest + 1e-7)


def broken_symmetry(integrals: Integrals, start: Reference, rng: torch.Generator) -> Reference:
    """The unrestricted minimum reached after a random kick to the orbitals near the Fermi level."""

    def kicked(orbitals: Tensor, levels: Tensor, count: int) -> Tensor:
        fermi = levels[max(0, count - 1) : count + 1].mean()
        near = 1 / (1 + 4 * (levels - fermi) ** 2)
        kick = 0.5 * random_normal(orbitals.shape, orbitals, rng, real=True) * near * near[:, None]
        return orbitals @ torch.linalg.matrix_exp(kick - kick.T)

    with serial_torch():
        frames = tuple(map(kicked, start.orbitals, start.levels, start.counts))
        return _minimise(integrals, start.counts, frames)


def frontier_gap(integrals: Integrals, reference: Reference) -> float:
    """The least energy that it costs to move one frontier electron, with or without a spin flip.

    Orbitals do not relax. Near or below zero, the reference may have the wrong spin or irrep.
    """
    filled, costs = densities(reference.occupied), []
    for s, (c, n) in enumerate(zip(reference.orbitals, reference.counts, strict=True)):
        for t, (d, k) in enumerate(zip(reference.orbitals, reference.counts, strict=True)):
            if n and k < len(d):
                moved = list(filled)
                moved[s] = moved[s] - torch.outer(c[:, n - 1], c[:, n - 1])
                moved[t] = moved[t] + torch.outer(d[:, k], d[:, k])
                costs.append(integrals.mean_field(tuple(moved))[0] - reference.energy)
    return min(costs, default=math.inf)


def _best_arrangement(integrals: Integrals, solution: Reference) -> Reference:
    """The lowest determinant made by exchanging spins within weakly overlapping pairs."""
    up, down = solution.occupied
    left, overlaps, right = torch.linalg.svd(up.T @ down)
    up, down = up @ left, down @ right.T
    split = [k for k, overlap in enumerate(overlaps.tolist()) if overlap < 0.8][-_MAX_PAIRS:]
    found = []
    for size in range(max(1, len(split))):
        for chosen in map(list, combinations(split[1:], size)):
            first, second = up.clone(), down.clone()
            first[:, chosen], second[:, chosen] = down[:, chosen], up[:, chosen]
            found.append(canonical(integrals, tuple(torch.linalg.qr(u).Q for u in (first, second))))
    return min(found, key=lambda candidate: round(candidate.energy, 7))


def lower_determinant(integrals: Integrals, reference: Reference) -> Reference | None:
    """For stretched bonds, the unrestricted minimum with the best arrangement of its spins.

    There is none where breaking the reference's symmetry gains little.
    """
    if frontier_gap(integrals, reference) > _NARROW_GAP:
        return None
    first = _best_arrangement(integrals, broken_symmetry(integrals, reference, seeded(0)))
    with serial_torch():
        best = _minimise(integrals, first.counts, first.orbitals)
    return best if best.energy < reference.energy - _WORTH_BREAKING else None
