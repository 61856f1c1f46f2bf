"""Optimise a root above the lower ones of its sector, and mix them into orthogonal roots."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from nosd_torch.ansatz.edit import combine
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.observables.operators import norm_square
from nosd_torch.optim.eigen import all_roots
from nosd_torch.optim.lbfgs import LBFGS
from nosd_torch.optim.objective import ProjectedEnergy
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian


def descent(
    psi: SlaterSum,
    ham: Hamiltonian,
    steps: int,
    *,
    below: Sequence[SlaterSum] = (),
    single: bool = False,
) -> Iterator[float]:
    """Take steps of L-BFGS in place, with `below` projected out, and yield each one's energy."""
    optimizer = LBFGS(psi, ham, mixed_precision=single, below=below)
    for _ in range(steps):
        yield optimizer.step()


def normalised(psi: SlaterSum) -> SlaterSum:
    """A copy of unit norm."""
    return combine([psi], psi.coeffs.new_tensor([norm_square(psi) ** -0.5]))


def span_matrices(states: Sequence[SlaterSum], ham: Hamiltonian) -> Tensor:
    """H less a constant, and the overlap, (2, k, k). They are real if the states mix so."""
    matrices = ProjectedEnergy(states[0], ham, states).matrices
    return matrices.real if states[0].projector.conjugate or states[0].real else matrices


@torch.no_grad()
def mixed_roots(roots: Sequence[SlaterSum], ham: Hamiltonian) -> list[SlaterSum]:
    """The normalised eigenstates of H within the span of these states, the lowest first."""
    states = [normalised(x) for x in roots]
    if len(states) == 1:
        return states
    return [combine(states, x) for x in all_roots(*span_matrices(states, ham))[1].T]
