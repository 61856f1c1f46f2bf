"""From the working states to the user's."""

import torch

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.observables.energy import energy
from nosd_torch.observables.operators import spin_square
from nosd_torch.optim.roots import mixed_roots
from nosd_torch.strategy.task import Task

Finished = tuple[list[SlaterSum], list[float], list[float]]


@torch.no_grad()
def finish(task: Task, parts: list[SlaterSum]) -> Finished:
    """The user's normalised states, their energies and <S^2>, after mixing the roots."""
    states = mixed_roots(parts, task.work)
    return (
        [task.convert(x) for x in states],
        [float(energy(x, task.plain)) for x in states],
        [spin_square(x) for x in states],
    )
