"""From the working states to the user's."""

import torch

from nosd_torch.ansatz.edit import combine
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.observables.energy import energy
from nosd_torch.observables.operators import norm_square, spin_square
from nosd_torch.optim.eigen import all_roots
from nosd_torch.optim.objective import Objective
from nosd_torch.strategy.task import Task


@torch.no_grad()
def finish(task: Task, parts: list[SlaterSum]) -> tuple[list[SlaterSum], list[float], list[float]]:
    """The user's normalised states, their energies and <S^2>, after mixing the roots."""
    states = [combine([x], x.coeffs.new_tensor([norm_square(x) ** -0.5])) for x in parts]
    if len(states) > 1:
        matrices = Objective(states[0], task.work, states).lower_matrices
        mixing = all_roots(
            *(matrices.real if parts[0].projector.conjugate or parts[0].real else matrices)
        )[1]
        states = [combine(states, weights) for weights in mixing.T]
    return (
        [task.convert(x) for x in states],
        [float(energy(x, task.plain)) for x in states],
        [spin_square(x) for x in states],
    )
