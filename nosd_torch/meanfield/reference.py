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


def minimise(integrals: Integrals, counts: tuple[int, ...], frames: Blocks) -> Reference:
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
        found = [minimise(integrals, counts, frames) for frames in starts]
    lowest = min(reference.energy for reference in found)
    return next(reference for reference in found if reference.energy < lowest + 1e-7)
