"""The states that a run starts from: fresh, carried over, resized, or for the next root."""

from collections.abc import Sequence

from nosd_torch.ansatz.choose_projector import on_lowest_spin
from nosd_torch.ansatz.edit import copied, shrink
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.observables.evaluator import fits
from nosd_torch.observables.operators import norm_square
from nosd_torch.optim.budget import default_budget, gradient_bytes, require
from nosd_torch.optim.objective import objective_for
from nosd_torch.optim.split import split
from nosd_torch.strategy.sector_search import Choice
from nosd_torch.strategy.size import first_size
from nosd_torch.strategy.task import Task


def _require(task: Task, like: SlaterSum, n_dets: int) -> None:
    needed, budget = (
        gradient_bytes(like, task.work, n_dets),
        default_budget(task.effort.memory, task.device),
    )
    require(needed, budget, f"A run with {n_dets} determinants", "Lower --dets, or raise --memory.")


def _continued(
    task: Task, start: SlaterSum, projector: Projector, below: Sequence[SlaterSum] = ()
) -> SlaterSum:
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
    if old.projector.rotates_spin and task.chooses_projection and not projector.rotates_spin:
        projector = on_lowest_spin(task.ham, projector)
    if old.n_images > projector.n_images and not (
        old.projector.rotates_spin or projector.rotates_spin
    ):
        old = old.expand()  # the images carry what the smaller projector lacks
    old.real = problem.real
    return resized(task, copied(old, projector), below)


def _fresh(
    task: Task, projector: Projector, root: int, trial: SlaterSum | None = None
) -> SlaterSum:
    seed = task.effort.seed + root
    like = task.fresh(1, seed, projector)
    size = task.effort.n_dets or first_size(like, task.work, task.effort.optimizer)
    _require(task, like, size)
    if trial is None or task.effort.init == "random":
        return task.fresh(size, seed, projector)
    return resized(task, trial)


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


def resized(task: Task, psi: SlaterSum, below: Sequence[SlaterSum] = ()) -> SlaterSum:
    """The state with the number of determinants that was asked for, if any."""
    n_dets = task.effort.n_dets or psi.n_dets
    _require(task, psi, n_dets)
    if n_dets < psi.n_dets:
        return shrink(psi, n_dets)
    norm_square(psi)
    return split(psi, objective_for(psi, task.work, below), n_dets, seed=task.effort.seed)


def next_root(task: Task, parts: list[SlaterSum], starts: Sequence[SlaterSum]) -> SlaterSum:
    """The next working state in the sector of the lower roots, from the user's start if any."""
    root, projector = len(parts), parts[0].projector
    psi = (
        _continued(task, starts[root], projector, parts)
        if root < len(starts)
        else _fresh(task, projector, root)
    )
    objective = objective_for(psi, task.work, parts)
    coeffs, dets = objective.evaluator.read(psi)
    if float((objective.response(coeffs, dets).value[1] @ coeffs).real) < 1e-9 * norm_square(psi):
        raise InputError(
            f"The sector '{psi.projector.label}' holds only {len(parts)} state(s). Lower "
            "--roots, or pass --symmetry none."
        )
    return psi
