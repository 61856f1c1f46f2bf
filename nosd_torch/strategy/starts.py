"""The states that a run starts from: fresh, carried over, resized, or for the next root."""

from collections.abc import Sequence

from nosd_torch.ansatz.edit import copied, shrink
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.observables.evaluator import fits
from nosd_torch.observables.operators import norm_square
from nosd_torch.optim.budget import default_budget, gradient_bytes, require
from nosd_torch.optim.objective import Objective
from nosd_torch.strategy.options import first_size
from nosd_torch.strategy.sectors import Choice
from nosd_torch.strategy.task import Task


def _require(task: Task, like: SlaterSum, n_dets: int) -> None:
    needed, budget = (
        gradient_bytes(like, task.work, n_dets),
        default_budget(task.effort.memory, task.device),
    )
    require(needed, budget, f"A run with {n_dets} determinants", "Lower --dets, or raise --memory.")


def _continued(task: Task, start: SlaterSum, projector: Projector) -> SlaterSum:
    """The working state with the orbitals of the user's start, in a given sector."""
    problem, old = task.problem, task.convert(start)
    if (
        not fits(start, task.ham)
        or (len(old.orbitals) == 1) != problem.generalised
        or (problem.real and not old.real)
    ):
        raise InputError(
            "The starting state has another form than the one asked for. Match its orbitals, "
            "electrons, `real` and `generalised`."
        )
    if old.n_images > projector.n_images and not old.projector.rotates_spin:
        old = old.expand()  # the images carry what the smaller projector lacks
    old.real = problem.real
    return resized(task, copied(old, projector))


def _fresh(
    task: Task, projector: Projector, root: int, trial: SlaterSum | None = None
) -> SlaterSum:
    size, seed = task.effort.n_dets or first_size(task.ham), task.effort.seed + root
    _require(task, task.fresh(1, seed, projector), size)
    if trial is None or task.effort.init == "random":
        return task.fresh(size, seed, projector)
    return _with_size(task, copied(trial), task.effort.n_dets or max(size, trial.n_dets))


def first(choice: Choice, starts: Sequence[SlaterSum]) -> SlaterSum:
    """The working state of the first root: the user's start, the winning trial, or a fresh one."""
    task, projector = choice.task, choice.projector
    psi = (
        _continued(task, starts[0], projector)
        if starts
        else _fresh(task, projector, 0, choice.state)
    )
    norm_square(psi)
    return psi


def _with_size(task: Task, psi: SlaterSum, n_dets: int) -> SlaterSum:
    _require(task, psi, n_dets)
    if n_dets < psi.n_dets:
        return shrink(psi, n_dets)
    return psi.grow(n_dets - psi.n_dets, seed=task.effort.seed) if n_dets > psi.n_dets else psi


def resized(task: Task, psi: SlaterSum) -> SlaterSum:
    """The state with the number of determinants that was asked for, if any."""
    return _with_size(task, psi, task.effort.n_dets or psi.n_dets)


def next_root(task: Task, parts: list[SlaterSum], starts: Sequence[SlaterSum]) -> SlaterSum:
    """The next working state in the sector of the lower roots, from the user's start if any."""
    root, projector = len(parts), parts[0].projector
    psi = (
        _continued(task, starts[root], projector)
        if root < len(starts)
        else _fresh(task, projector, root)
    )
    objective = Objective(psi, task.work, parts)
    coeffs, dets = objective.evaluator.read(psi)
    if float((objective.response(coeffs, dets).value[1] @ coeffs).real) < 1e-9 * norm_square(psi):
        raise InputError(
            f"The sector '{psi.projector.label}' holds only {len(parts)} state(s). Lower "
            "--roots, or pass --symmetry none."
        )
    return psi
