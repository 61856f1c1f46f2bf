"""The states that a run starts from: fresh, carried over, resized, or for the next root."""

from collections.abc import Sequence

from nosd_torch.ansatz.edit import shrink
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.observables.operators import norm_square
from nosd_torch.optim.budget import default_budget, gradient_bytes, require
from nosd_torch.optim.objective import Objective
from nosd_torch.strategy.options import first_size
from nosd_torch.strategy.sectors import check_sector, lowest_sector
from nosd_torch.strategy.task import Task


def _require(task: Task, like: SlaterSum, n_dets: int) -> None:
    needed, budget = (
        gradient_bytes(like, task.work, n_dets),
        default_budget(task.effort.memory, task.device),
    )
    require(needed, budget, f"A run with {n_dets} determinants", "Lower --dets, or raise --memory.")


def _continued(task: Task, psi: SlaterSum, root: int) -> SlaterSum:
    """The orbitals of a given start in the form of a fresh state, or else that state."""
    if root >= len(task.starts):
        return psi
    old = task.convert(task.starts[root])
    if (old.n_electrons, old.n_orbitals) != (psi.n_electrons, psi.n_orbitals) or (
        psi.real and not old.real
    ):
        raise InputError(
            "The starting state has another form than the one asked for. Match its orbitals, "
            "electrons, `real` and `generalised`."
        )
    if old.n_images > psi.n_images and not old.projector.rotates_spin:
        old = old.expand()  # the images carry what the smaller projector lacks
    return resized(task, SlaterSum(old.coeffs, list(old.orbitals), psi.projector, real=psi.real))


def first(task: Task, starts: Sequence[SlaterSum]) -> SlaterSum:
    """The working state that the first root starts from.

    Any `starts` go to the roots in turn.
    """
    task.starts = starts
    sector = lowest_sector(task)
    size = task.effort.n_dets or first_size(task.ham)
    _require(task, task.fresh(1, 0, **sector), size)
    psi = task.fresh(size, task.effort.seed, **sector)
    check_sector(task, psi)
    psi = _continued(task, psi, 0)
    norm_square(psi)
    return psi


def resized(task: Task, psi: SlaterSum) -> SlaterSum:
    """The state with the number of determinants that was asked for, if any."""
    extra = (task.effort.n_dets or psi.n_dets) - psi.n_dets
    _require(task, psi, psi.n_dets + extra)
    if extra < 0:
        return shrink(psi, psi.n_dets + extra)
    return psi.grow(extra, seed=task.effort.seed) if extra else psi


def next_root(task: Task, parts: list[SlaterSum]) -> SlaterSum:
    """A fresh working state in the sector of the lower roots."""
    fresh = task.fresh(
        task.effort.n_dets or first_size(task.ham), task.effort.seed + len(parts), irrep=None
    )
    psi = _continued(
        task,
        SlaterSum(fresh.coeffs, list(fresh.orbitals), parts[0].projector, real=fresh.real),
        len(parts),
    )
    objective = Objective(psi, task.work, parts)
    coeffs, dets = objective.evaluator.read(psi)
    if float((objective.response(coeffs, dets).value[1] @ coeffs).real) < 1e-9 * norm_square(psi):
        raise InputError(
            f"The sector '{psi.projector.label}' holds only {len(parts)} state(s). Lower "
            "--roots, or pass --symmetry none."
        )
    return psi
