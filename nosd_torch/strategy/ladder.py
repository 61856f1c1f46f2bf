"""Measure the points from which the exact energy is estimated."""

from collections.abc import Sequence

import torch

from nosd_torch.ansatz.edit import shrink
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.observables.second_order import LaplaceSecondOrder
from nosd_torch.optim.lbfgs import LBFGS
from nosd_torch.optim.roots import mixed_roots
from nosd_torch.strategy import constants
from nosd_torch.strategy.estimate import Point
from nosd_torch.strategy.size import wants_single
from nosd_torch.strategy.task import Task


@torch.no_grad()
def _point(task: Task, psi: SlaterSum, below: Sequence[SlaterSum]) -> Point:
    decay, (up, down) = (
        LaplaceSecondOrder(mixed_roots([*below, psi], task.work)[-1], task.plain),
        task.ham.n_electrons,
    )
    excess = (torch.minimum(decay.occupations, 2 - decay.occupations) - constants.PAIRED).clamp(
        min=0
    )
    unpaired = float(excess.sum()) / (1 - constants.PAIRED) - abs(up - down)
    return Point(psi.n_dets, decay.energy, decay.correction(), max(0.0, unpaired))


def with_point(
    points: Sequence[Point], task: Task, psi: SlaterSum, below: Sequence[SlaterSum]
) -> list[Point]:
    """The points with that of this state on top, in place of any of its size.

    If there are no smaller ones to go by, they are made from shrunk copies of the state.
    """
    lower, small = [x for x in points if x.n_dets < psi.n_dets], psi
    if not any(2 * x.n_dets <= psi.n_dets + 1 for x in lower):
        for size in sorted({psi.n_dets // 2, psi.n_dets // 4} - {0}, reverse=True):
            small = shrink(small, size)
            optimizer = LBFGS(small, task.work, mixed_precision=wants_single(small), below=below)
            for _ in range(constants.RUNG_STEPS):
                optimizer.step()
            lower.insert(0, _point(task, small, below))
    return [*lower, _point(task, psi, below)]
