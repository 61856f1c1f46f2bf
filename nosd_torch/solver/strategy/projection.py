"""The projection schedule of a state, and its spin contamination. See `policies.spin`."""

from dataclasses import replace

import torch

from nosd_torch.ansatz.choose_projector import on_lowest_spin
from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.quadrature import spin_filter
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.kernels.workers import agree
from nosd_torch.observables.operators import half_projected
from nosd_torch.observables.short_rules import without_negligible_angles
from nosd_torch.solver.policies.decision import Decision
from nosd_torch.solver.strategy.size import image_cost, is_complete
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.meanfield.broken import open_pairs


def spin_contamination(psi: SlaterSum, full: Projector) -> float:
    """The share of a state that the exact projector would remove.

    All ranks must call this together, and get the value of rank 0.
    """
    kept, whole = (half_projected(x).overlap().real for x in (copied(psi, full), psi))
    return agree(1 - kept / whole)


def projects_from_start(task: Task) -> Decision[bool]:
    """Whether the mean field shows coupled open shells, in a space too large to span."""
    broken = task.broken_start if task.chooses_projection else []
    if not broken:
        return task.policies.spin.projects_from_start(0, is_complete=False)
    largest_start = task.fresh(task.policies.growth.first_sizes[1], 0, task.projector())
    return task.policies.spin.projects_from_start(
        open_pairs(broken[0]), is_complete(largest_start, task.ham)
    )


def unrotated(projector: Projector) -> Projector:
    """The projector without its spin rotations. It keeps the sector that it stands in for."""
    return replace(projector, quadrature=projector.quadrature[:0])


def late_schedule(projector: Projector) -> list[Projector]:
    """The schedule whose steps take none of a projector's spin rotations."""
    return [unrotated(projector), projector]


def projection_schedule(task: Task, psi: SlaterSum) -> list[Projector]:
    """The projectors that a state may still take, from the one to work on now to the full one.

    All ranks must call this together.
    """
    own = psi.projector
    policy = task.policies.spin
    up, down = task.ham.n_electrons
    if task.options.roots > 1 or not (own.rotates_spin or task.chooses_projection):
        return [own]
    full = on_lowest_spin(task.ham, own)
    if own.rotates_spin and not torch.equal(own.quadrature, full.quadrature):
        return [own]
    short = replace(full, quadrature=spin_filter(up - down))
    uses_filter = (
        full.sector.total_spin == abs(up - down) / 2
        and image_cost(short) < policy.filter_cost * image_cost(full)
        and task.options.uses_lbfgs
    )
    if not own.rotates_spin:
        return [own, short, full] if uses_filter else [own, full]
    if uses_filter and spin_contamination(copied(psi, short), full) < policy.large_contamination:
        return [short, own]
    cut = replace(own, quadrature=without_negligible_angles(psi, policy.least_angle_share))
    if cut.n_images < own.n_images and task.options.uses_lbfgs:
        change = abs(spin_contamination(copied(psi, cut), full))
        if change < policy.largest_change:
            return [cut, own]
    return [own]
