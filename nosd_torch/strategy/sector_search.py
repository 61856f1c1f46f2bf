"""Find the sector of the state that the user means: the lowest of its spin, over all irreps."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch

from nosd_torch.ansatz.choose_projector import (
    all_irreps,
    equivalent,
    kinds_of,
    on_lowest_spin,
    reference_weight,
    sector_weights,
)
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.ansatz.start import broken_centres
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, with_reference
from nosd_torch.meanfield.frontier import Configuration, Frontier
from nosd_torch.observables.densities import rdm1
from nosd_torch.observables.operators import norm_square, spin_square
from nosd_torch.observables.term import multiplicity
from nosd_torch.strategy import constants
from nosd_torch.strategy.candidates import Runner, Trial, best_of_each_sector, race, trial_size
from nosd_torch.strategy.doubts import HigherSpin, warn_of_rival
from nosd_torch.strategy.projection import projects_from_start
from nosd_torch.strategy.task import Task

_PROJECTED = "projects on total spin from the start, as the mean field has coupled open shells"


class Choice(NamedTuple):
    """A sector, the task with any penalty that it needs, and what the trials found."""

    task: Task
    projector: Projector
    state: SlaterSum | None = None  # the winning trial's working state
    trials: Sequence[Trial] = ()
    higher: HigherSpin | None = None
    notes: Sequence[str] = ()


def _sectors(task: Task) -> list[Projector]:
    """One of each set of equivalent sectors, with the default one first."""
    problem, own = task.problem, task.projector()
    both = problem.irrep == "lowest" and problem.spin_parity is None and own.flip
    found = [own]
    for irrep in [task.irrep] if task.irrep else all_irreps(task.ham, problem.symmetry):
        for parity in ("even", "odd") if both else (problem.spin_parity,):
            sector = task.projector(irrep=irrep or None, spin_parity=parity)
            if not any(equivalent(task.ham, known, sector) for known in found):
                found.append(sector)
    return found


def _frontier(ham: Hamiltonian) -> tuple[Frontier, list[Configuration]]:
    """Around the reference, or around a far lower occupation if the SCF has missed one."""
    frontier = Frontier(ham.integrals, ham.reference)
    pool = frontier.configurations()
    while pool[0].determinant.energy < frontier.reference.energy - constants.CLEAR_GAP:
        frontier = Frontier(ham.integrals, pool[0].determinant)
        pool = frontier.configurations()
    return frontier, pool


def _beyond_doubt(task: Task, rivals: list[Configuration], flipped: list[Configuration]) -> bool:
    """The cheap test: no determinant near the reference's energy has another irrep or spin."""
    ham, own = task.ham, task.projector()
    if task.problem.irrep == "lowest" or ham.symmetries.matrices("lattice"):
        return False
    limit = rivals[0].relaxed + constants.CLEAR_GAP
    close = [x.determinant for x in rivals if x.relaxed < limit]
    if reference_weight(ham, own) < constants.CERTAIN_WEIGHT or any(
        x.relaxed < limit for x in flipped
    ):
        return False
    if task.irrep or sector_weights(close, own).min() > constants.CERTAIN_WEIGHT:
        return True
    return all(sector_weights(close, x).max() < constants.SOME_WEIGHT for x in _sectors(task)[1:])


def _runners(
    task: Task, sectors: list[Projector], pool: list[Configuration], *, all_starts: bool = False
) -> list[Runner]:
    """A trial for each sector that holds a state, around its lowest determinants.

    A solution of broken symmetry joins them. It may also be a trap, so with `all_starts` the first
    sector is tried with it alone, and without it.
    """
    runners, determinants, broken = [], [x.determinant for x in pool], broken_centres(task.ham)
    for sector in sectors:
        weights = zip(determinants, sector_weights(determinants, sector).tolist(), strict=True)
        lowest = [x for x, weight in weights if weight > constants.SOME_WEIGHT] or determinants
        starts = {"": broken + lowest}
        if broken and all_starts and sector is sectors[0]:
            starts = {"the mean field of broken symmetry": broken, "the mean field": lowest}
        size = trial_size(constants.ROUNDS[0], sector)
        for name, centres in starts.items():
            psi = task.fresh(size, task.effort.seed, sector, centres)
            with suppress(InputError):  # no state has these characters
                norm_square(psi)
                runners.append(Runner(task, psi, name))
    if not runners:
        raise InputError("No sector holds a state with these spin options. Leave them out.")
    return runners


def _partners(first: Runner, second: Runner) -> bool:
    """Whether two trials look like members of one level, under a symmetry that is not used.

    The levels of h are then degenerate too, and hold the same number of electrons in both.
    """
    ham = first.task.plain
    levels, orbitals = torch.linalg.eigh(first.task.ham.integrals.one_body[0])
    shells = (levels.diff(prepend=levels[:1]) > 2e-3).cumsum(0)
    if shells[-1] + 1 == len(levels) or ham.symmetries.matrices("lattice"):
        return False
    change = (orbitals.T @ (rdm1(first.psi) - rdm1(second.psi)).real.cpu() @ orbitals).diagonal()
    return bool(shells.bincount(change).abs().max() < constants.SAME_SHELLS)


def _raised(task: Task, flipped: list[Configuration]) -> Task:
    """The task for the lowest state of any higher spin: that with |M| larger by one."""
    symmetry = ",".join(kinds_of(task.problem.symmetry) - {"spin"}) or "none"
    problem = replace(task.problem, symmetry=symmetry, irrep=task.irrep)
    return Task(with_reference(task.ham, flipped[0].determinant), problem, task.effort, task.device)


def spin_penalty_for(lead: float, twice_m: int) -> float:
    """The penalty that lifts a higher spin, which leads by this much, safely above spin |M|."""
    step = twice_m + 2 if twice_m else 6  # in S^2; for M = 0 the spin flip removes the triplets
    return 2 * (lead + constants.SPIN_MARGIN) / step if lead > -constants.SAME_ENERGY else 0.0


def _winner(finalists: list[Runner], preferred: Sequence[Projector]) -> Runner:
    """The lowest trial. A preferred sector wins a tie, and so does its partner in a level."""
    best = finalists[0]
    for runner in (
        x
        for sector in (x.sector for x in preferred)
        for x in finalists
        if x.psi.projector.sector.spatial == sector.spatial
        and (x.psi.projector.flip < 0) == (sector.spin_parity == "odd")
    ):
        lag = runner.energy - best.energy
        if lag < 1e-6 or (lag < best.gain / 4 and _partners(best, runner)):
            return runner
    return best


def choose_sector(task: Task, preferred: Sequence[Projector], late: Callable[[], bool]) -> Choice:
    """Clear the reference's sector, or race. `late` says when the trials have had their time."""
    ham, own = task.ham, task.projector()
    named, free = (
        task.problem.irrep not in (None, "lowest"),
        own.orders or own.flip or task.holds_spin,
    )
    if named or not free:
        return Choice(task, own)
    (frontier, pool), twice_m = _frontier(ham), ham.n_electrons[0] - ham.n_electrons[1]
    flipped = frontier.configurations(1 if twice_m >= 0 else -1) if ham.spin_free else []
    if _beyond_doubt(task, pool, flipped):
        return Choice(task, own)
    near = flipped and flipped[0].relaxed < pool[0].relaxed + constants.HIGH_SPIN_GAP
    checks_spin = (
        task.holds_spin and bool(flipped) and bool(near or ham.symmetries.matrices("lattice"))
    )
    sectors, mean_field = _sectors(task), min(x.determinant.energy for x in pool)
    if len(sectors) == 1 and not checks_spin and not broken_centres(ham):
        return Choice(task, own)
    notes = []
    if projects_from_start(task):
        sectors, notes = [on_lowest_spin(ham, x) for x in sectors], [_PROJECTED]

    def held(penalty: float) -> Task:
        return task if sectors[0].rotates_spin else task.with_penalty(penalty)

    def settled(alive: list[Runner], done: int) -> bool:
        if done > 2:
            return all(_partners(alive[0], x) for x in best_of_each_sector(alive)[1:])
        return len(alive) == 1 and not checks_spin

    def lowest(penalty: float) -> tuple[list[Runner], list[Runner]]:
        runners = _runners(held(penalty), sectors, pool, all_starts=True)
        finalists = best_of_each_sector(race(runners, mean_field, settled, late))
        return best_of_each_sector(runners), finalists

    tried, finalists = lowest(constants.TRIAL_PENALTY)
    higher, others, penalty = None, [], 0.0
    if checks_spin:
        raised = _raised(task, flipped)
        others = _runners(raised, _sectors(raised), flipped)
        high = race(others, mean_field, lambda _, done: done > 2, late, finalists[0].energy)
        if high:
            needed = spin_penalty_for(finalists[0].energy - high[0].energy, abs(twice_m))
            if (
                needed > 1.4 * constants.TRIAL_PENALTY and held(needed) is not task
            ):  # the trials may have slipped to that spin
                tried, finalists = lowest(4 * needed)
            low = finalists[0].trial().energy
            penalty = spin_penalty_for(low - high[0].energy, abs(twice_m))
            count = multiplicity(spin_square(high[0].psi), sum(ham.n_electrons))
            # A trial that has just left a trap will not gain as much again.
            missing = min(finalists[0].gain, constants.ROUNDS[0].doubt * abs(mean_field - low))
            higher = HigherSpin(count, high[0].energy, high[0].gain, low - missing)
    winner = _winner(finalists, [*preferred, own])
    for rival in finalists:
        if rival is not winner and not _partners(winner, rival) and warn_of_rival(winner, rival):
            break
    trials = sorted((x.trial() for x in (*tried, *others)), key=lambda trial: trial.energy)
    notes += [f"starts around {winner.start}"] * bool(winner.start)
    return Choice(held(penalty), winner.psi.projector, winner.psi, trials, higher, notes)
