"""Mean-field determinants for integrals over orbitals in any order and any basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import complement, eye
from nosd_torch.kernels.types import Blocks
from nosd_torch.kernels.workers import serial_torch

ROUGH = 1e-4
"""The gradient at which a minimum is good enough to compare, or to start from."""

_SAME_MINIMUM = 1e-5  # hartree; of rough minima this close to the lowest, the first is taken
_GAP_SHIFT = 0.3  # hartree; it keeps the scale of a rotation between degenerate levels finite
_ROOTHAAN_STEPS = 20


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
    """The density matrix (m, m) of each spin, from its occupied orbitals (m, o)."""
    return tuple(u @ u.T for u in occupied)


def natural_orbitals(determinant: Reference) -> Tensor:
    """All natural orbitals (m, m), the most occupied first."""
    vectors: Tensor = torch.linalg.eigh(-torch.stack(densities(determinant.occupied)).sum(0))[1]
    return vectors


def canonical(integrals: Integrals, occupied: Blocks) -> Reference:
    """The determinant of the orthonormal orbitals (m, o) of each spin, in canonical orbitals."""
    energy, fock = integrals.mean_field(densities(occupied))
    orbitals, levels = [], []
    for u, f in zip(occupied, fock, strict=True):
        spaces = (u, complement(u))
        solved = [torch.linalg.eigh(x.T @ f @ x) for x in spaces]
        orbitals.append(torch.cat([x @ s[1] for x, s in zip(spaces, solved, strict=True)], dim=1))
        levels.append(torch.cat([s[0] for s in solved]))
    return Reference(energy, tuple(orbitals), tuple(levels), tuple(u.shape[1] for u in occupied))


def minimise(
    integrals: Integrals, counts: tuple[int, ...], bases: Blocks, tolerance: float = 1e-7
) -> Reference:
    """Rotate the orbitals to the nearest minimum of the mean-field energy.

    `bases` holds one orthogonal matrix (m, m) for both spins, or one for each, with the occupied
    orbitals first. Descent cannot oscillate as Roothaan's iteration does on a degenerate shell.
    `tolerance` is that of the gradient.
    """

    def occupied(rotated: Blocks) -> Blocks:
        return tuple(rotated[s % len(rotated)][:, :n] for s, n in enumerate(counts))

    fock = integrals.fock(densities(occupied(bases)))
    levels = torch.stack([(c.T @ f @ c).diagonal() for c, f in zip(bases, fock, strict=False)])
    scale = ((levels[:, :, None] - levels[:, None, :]).abs() + _GAP_SHIFT).rsqrt() / 2
    stack = torch.stack(bases)
    unit = eye(len(stack[0]), stack)
    is_free = torch.zeros_like(stack, dtype=torch.bool)  # the rotations that change the determinant
    for s, n in enumerate(counts):
        is_free[s % len(stack), n:, :n] = True
    free = is_free.flatten().nonzero()[:, 0]
    scale = scale.take(free)

    def rotated(values: Any) -> tuple[Blocks, Tensor]:
        """The orbitals times Cayley's rotation 2 A - 1, and A = inv(1 - K / 2)."""
        lower = torch.zeros_like(stack).put_(free, scale.new_tensor(values) * scale)
        inverse = torch.linalg.inv(unit - (lower - lower.mT) / 2)
        return occupied(tuple(stack @ (2 * inverse - unit))), inverse

    def evaluate(values: Any) -> tuple[float, Any]:
        """The energy and its gradient. The rotation changes by A dK A."""
        orbitals, inverse = rotated(values)
        energy, fock = integrals.mean_field(densities(orbitals))
        gradient = torch.zeros_like(stack)
        for s, (u, f) in enumerate(zip(orbitals, fock, strict=True)):
            gradient[s % len(stack), :, : u.shape[1]] += (f + f.T) @ u
        slope = (stack @ inverse).mT @ gradient @ inverse.mT
        return energy, ((slope - slope.mT).take(free) * scale).numpy()

    if not len(free):
        return canonical(integrals, occupied(bases))
    options = {"maxiter": 300, "ftol": 1e-15, "gtol": tolerance}
    found = scipy.optimize.minimize(
        evaluate, np.zeros(scale.numel()), jac=True, method="L-BFGS-B", options=options
    )
    return canonical(integrals, rotated(found.x)[0])


def _aufbau(integrals: Integrals, counts: tuple[int, ...], guess: Blocks) -> Blocks:
    """Damped Roothaan steps, which choose the occupations. Returns each spin's Fock matrix."""
    for _ in range(_ROOTHAAN_STEPS):
        fock = integrals.fock(guess)
        orbitals = torch.linalg.eigh(fock[0] + fock[1])[1]
        filled = densities(tuple(orbitals[:, :n] for n in counts))
        guess = tuple(0.6 * old + 0.4 * new for old, new in zip(guess, filled, strict=True))
    return fock


def _shared_orbitals(reference: Reference) -> Blocks:
    """The orbitals that both spins of a restricted solution share: closed, open, then empty."""
    up, down = reference.occupied
    if up.shape == down.shape:
        return reference.orbitals[:1]
    levels = reference.orbitals[0] * reference.levels[0] @ reference.orbitals[0].T
    occupations, natural = torch.linalg.eigh(-up @ up.T - down @ down.T)
    spaces = (natural[:, occupations.round() == -k] for k in (2, 1, 0))
    return (torch.cat([x @ torch.linalg.eigh(x.T @ levels @ x)[1] for x in spaces], dim=1),)


def find_reference(integrals: Integrals, counts: tuple[int, ...], *, restricted: bool) -> Reference:
    """The lowest mean-field determinant that is found from three starts.

    One start fills the orbitals in their given order. The others fill them by the diagonal, and by
    the eigenvectors, of a Fock matrix that is iterated from evenly spread electrons.
    """
    unit = eye(len(integrals.one_body[0]), integrals.one_body[0])
    with serial_torch():
        fock = _aufbau(integrals, counts, tuple(unit * n / len(unit) for n in counts))
        matrices = (fock[0] + fock[1],) if restricted else fock
        starts = [
            (unit,) * len(matrices),
            tuple(unit[:, f.diagonal().argsort(stable=True)] for f in matrices),
            tuple(torch.linalg.eigh(f)[1] for f in matrices),
        ]
        found = [minimise(integrals, counts, bases, ROUGH) for bases in starts]
        lowest = min(reference.energy for reference in found)
        best = next(reference for reference in found if reference.energy < lowest + _SAME_MINIMUM)
        return minimise(integrals, counts, _shared_orbitals(best) if restricted else best.orbitals)
