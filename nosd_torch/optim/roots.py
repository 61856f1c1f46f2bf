"""Mix states of one sector into orthogonal roots."""

from collections.abc import Sequence

import torch

from nosd_torch.ansatz.edit import combine
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.observables.operators import norm_square
from nosd_torch.optim.eigen import all_roots
from nosd_torch.optim.objective import ProjectedEnergy
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian


@torch.no_grad()
def mixed_roots(roots: Sequence[SlaterSum], ham: Hamiltonian) -> list[SlaterSum]:
    """The normalised eigenstates of H within the span of these states, the lowest first."""
    states = [combine([x], x.coeffs.new_tensor([norm_square(x) ** -0.5])) for x in roots]
    if len(states) == 1:
        return states
    matrices = ProjectedEnergy(states[0], ham, states).matrices
    real = roots[0].projector.conjugate or roots[0].real
    return [combine(states, x) for x in all_roots(*(matrices.real if real else matrices))[1].T]
