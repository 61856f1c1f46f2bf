"""Choose the symmetry sector."""

from dataclasses import replace
from typing import Any

from nosd_torch.ansatz.sector import all_irreps, reference_weight
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError, warn
from nosd_torch.meanfield.broken import frontier_gap
from nosd_torch.observables.operators import norm_square
from nosd_torch.strategy.search import Search
from nosd_torch.strategy.task import Task

_TRIAL_STEPS = 40
_MOST_TRIALS = 8
_CERTAIN = 0.9  # the share of the reference from which its sector is taken without doubt


def _sectors(task: Task) -> list[dict[str, Any]]:
    """Every spatial sector, with each spin parity."""
    problem = task.problem
    free = problem.spin_parity is None and task.projector(irrep=None).flip
    return [
        {"irrep": irrep or None, "spin_parity": parity}
        for irrep in all_irreps(task.ham, problem.symmetry)
        for parity in (("even", "odd") if free else (problem.spin_parity,))
    ]


def _candidates(task: Task) -> list[dict[str, Any]]:
    """The sectors to try. A lattice's reference breaks symmetries, and may lie in several."""
    if task.problem.irrep == "lowest":
        return _sectors(task)
    if (
        task.problem.irrep
        or task.problem.spin_parity
        or not task.ham.symmetries.matrices("lattice")
    ):
        return [{}]
    if reference_weight(task.ham, task.projector()) > _CERTAIN:
        return [{}]
    shares = [(reference_weight(task.ham, task.projector(**x)), x) for x in _sectors(task)]
    shares.sort(key=lambda pair: -round(pair[0], 6))
    return [x for share, x in shares[:_MOST_TRIALS] if share > shares[0][0] / 10] or [{}]


def lowest_sector(task: Task) -> dict[str, Any]:
    candidates, trials = _candidates(task), []
    if len(candidates) == 1:
        return candidates[0]
    size = 6 if task.projector(irrep=None).n_images <= 128 else 2
    effort = replace(task.effort, n_dets=size, optimizer="lbfgs")
    for sector in candidates:
        psi = task.fresh(size, effort.seed, **sector)
        try:
            norm_square(psi)
        except InputError:  # no state has these characters
            continue
        search = Search(psi, task.work, effort)
        trials.append(
            (min(search.step() for _ in range(_TRIAL_STEPS)), psi.projector.label, sector)
        )
    if not trials:
        raise InputError("No sector holds a state with these spin options. Leave them out.")
    likeliest = trials[0]
    trials.sort(key=lambda trial: trial[0])
    noise = (task.ham.reference_energy - trials[0][0]) / 20
    if task.problem.irrep is None and likeliest[0] < trials[0][0] + noise:
        return likeliest[2]
    if len(trials) > 1 and trials[1][0] - trials[0][0] < 5e-3:
        warn(
            f"The trial runs put '{trials[1][1]}' within 5 mHa of '{trials[0][1]}', which is "
            "solved. Unless they are degenerate, run both to be sure."
        )
    return trials[0][2]


def check_sector(task: Task, psi: SlaterSum) -> None:
    ham, problem, projector = task.ham, task.problem, psi.projector
    if problem.irrep or not (projector.orders or projector.flip):
        return
    if (
        ham.stated_irrep
        and projector.orders
        and not projector.label.startswith(f"{ham.stated_irrep} of")
    ):
        warn(
            f"The file's ISYM names irrep {ham.stated_irrep}, but the sector solved is the "
            f"mean field's, '{projector.label}'. Pass --irrep {ham.stated_irrep} for the "
            "file's."
        )
    elif not problem.spin_parity and (
        reference_weight(ham, projector) < _CERTAIN
        or frontier_gap(ham.integrals, ham.reference) < 0.01
    ):
        quicker = ham.spin_free and not (projector.rotates_spin or problem.generalised)
        hint = " For stretched bonds and lattices, --symmetry auto,spin converges sooner."
        warn(
            "The reference is nearly degenerate, so the ground state may lie outside its "
            f"sector, '{projector.label}'. Pass --irrep lowest to try every sector, or choose "
            f"one with --irrep and --spin-parity.{hint if quicker else ''}"
        )
