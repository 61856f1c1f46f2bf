"""Whether to project on total spin, and how finely.

The projectors form stairs: the spin flip or nothing, a short filter, and the exact quadrature.
The optimizer works on one stair. From the second on, the user's state carries the exact projector.
"""

import math
from dataclasses import replace

import torch

from nosd_torch.ansatz.choose_projector import on_lowest_spin
from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.quadrature import spin_filter
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.ansatz.start import broken_centres
from nosd_torch.kernels.workers import agree
from nosd_torch.meanfield.broken import open_pairs
from nosd_torch.observables.operators import half_projected
from nosd_torch.strategy import constants
from nosd_torch.strategy.size import is_complete
from nosd_torch.strategy.task import Task


def _cost(projector: Projector) -> float:
    return sum(x.n_images * constants.ROTATED_COST**x.rotates_spin for _, x in projector.parts)


def leak(psi: SlaterSum, exact: Projector) -> float:
    """The share of a state that the exact projector would remove."""
    kept, whole = (half_projected(x).overlap().real for x in (copied(psi, exact), psi))
    return agree(1 - kept / whole)


def projects_from_start(task: Task) -> bool:
    """Whether the mean field shows coupled open shells, in a space too large to span."""
    ham, broken = task.ham, broken_centres(task.ham) if task.chooses_projection else []
    if not broken or open_pairs(broken[0]) < constants.MANY_OPEN_PAIRS:
        return False
    return not is_complete(task.fresh(constants.FIRST_SIZES[1], 0, task.projector()), ham)


def stairs(task: Task, psi: SlaterSum) -> list[Projector]:
    """The projectors that a state may still take, from the one to work on now to the exact one."""
    own, (up, down) = psi.projector, task.ham.n_electrons
    if task.problem.roots > 1 or not (own.rotates_spin or task.chooses_projection):
        return [own]
    exact = on_lowest_spin(task.ham, own)
    if own.rotates_spin and not torch.equal(own.quadrature, exact.quadrature):
        return [own]
    short = replace(exact, quadrature=spin_filter(up - down))
    filters = [short] * (_cost(short) < 0.8 * _cost(exact) and task.effort.optimizer != "eidos")
    if not own.rotates_spin:
        return [own, *filters, exact]
    return [x for x in filters if leak(copied(psi, x), exact) < constants.LARGE_LEAK] + [own]


def projection_pays(gains: tuple[float, float], cost_ratios: tuple[float, float]) -> bool:
    """From what a growth and a finer projection gained, and by what factor each raised the cost.

    The error falls as a power of the cost, so a gain counts against the logarithm of its factor.
    """
    grown, projected = (gain / math.log(x) for gain, x in zip(gains, cost_ratios, strict=True))
    return constants.PROJECTION_LAG * projected > grown
