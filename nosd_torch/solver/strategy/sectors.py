"""The sectors that a problem admits, and the low determinants that hint at the right one."""

import math
from dataclasses import replace
from functools import cached_property

from nosd_torch.ansatz.choose_projector import (
    all_irreps,
    equivalent,
    kinds_of,
    reference_weight,
    weights_in_sectors,
)
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.sector import SpinParity
from nosd_torch.driver.options import DEFAULT_SECONDS
from nosd_torch.errors import InputError
from nosd_torch.kernels.rates import STEP_OVERHEAD, rates
from nosd_torch.observables.operators import norm_square
from nosd_torch.solver.policies.sector import LowConfigurations
from nosd_torch.solver.strategy.candidates import Candidate
from nosd_torch.solver.strategy.size import pair_cost
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.hamiltonian.hamiltonian import with_reference
from nosd_torch.system.meanfield.frontier import Configuration, Frontier
from nosd_torch.system.meanfield.reference import Reference


def distinct_sectors(task: Task) -> list[Projector]:
    """One of each set of equivalent sectors, with the default one first."""
    options = task.options
    found = [task.projector()]
    parities: list[SpinParity | None] = [options.spin_parity]
    if options.irrep == "lowest" and options.spin_parity is None and found[0].flip:
        parities = ["even", "odd"]
    for irrep in [task.irrep] if task.irrep else all_irreps(task.ham, options.symmetry):
        for parity in parities:
            sector = task.projector(irrep=irrep or None, spin_parity=parity)
            if not any(equivalent(task.ham, known, sector) for known in found):
                found.append(sector)
    return found


def steps_that_fit(task: Task, projector: Projector) -> float:
    """The steps of the smallest sum within the time limit, or infinity if its pairs cost little."""
    like = task.fresh(1, 0, projector, [task.ham.reference])
    cost = pair_cost(like, task.work, task.policies.growth.first_sizes[0])
    limit = DEFAULT_SECONDS if task.options.open_ended else task.options.max_time
    seconds = rates(task.device).seconds * cost
    return limit / seconds if limit is not None and cost > STEP_OVERHEAD else math.inf


def affordable_projector(task: Task, projector: Projector) -> Projector:
    """A lattice's default projector, less its last generators if they leave too few steps.

    Any generator that the user has named stays.
    """
    ham, steps = task.ham, steps_that_fit(task, projector)
    names, orders = [name for name, _ in projector.sector.characters], list(projector.orders)
    least = task.policies.sector.least_run if "auto" in task.options.symmetry.lower() else 0
    while names and steps < least and names[-1].lower() not in (task.irrep or "").lower():
        names.pop()
        steps *= orders.pop()
    if len(orders) == len(projector.orders):
        return projector
    kept = tuple(x for x in ham.symmetries.operations if x.name in names)
    fewer = replace(ham, symmetries=replace(ham.symmetries, operations=kept))
    return replace(task, ham=fewer).projector()


class LowOccupations:
    """The other occupations of the mean field's frontier orbitals, ranked by their energies.

    Attributes:
        same_spin: The lowest configurations with the problem's own spin projection M.
        higher_spin: The lowest ones with |M| larger by one.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        ham = task.ham
        frontier = Frontier(ham.integrals, ham.reference)
        pool = frontier.configurations()
        clear_gap = task.policies.sector.clear_gap
        # The SCF may have missed a far lower occupation. The ranking then starts again from it.
        while pool[0].determinant.energy < frontier.reference.energy - clear_gap:
            frontier = Frontier(ham.integrals, pool[0].determinant)
            pool = frontier.configurations()
        self.same_spin = pool
        up, down = ham.n_electrons
        self.higher_spin = frontier.configurations(1 if up >= down else -1) if ham.spin_free else []

    @cached_property
    def sectors(self) -> list[Projector]:
        """The problem's distinct sectors."""
        return distinct_sectors(self.task)

    @property
    def lowest_energy(self) -> float:
        """The energy of the lowest determinant."""
        return min(x.determinant.energy for x in self.same_spin)

    @property
    def higher_spin_gap(self) -> float:
        """How far the best determinant of a higher spin lies above the best one, once relaxed."""
        if not self.higher_spin:
            return math.inf
        return self.higher_spin[0].relaxed - self.same_spin[0].relaxed

    def evidence(self) -> LowConfigurations:
        """What the determinants within the clear gap of the lowest one say."""
        task = self.task
        policy = task.policies.sector
        own = task.projector()
        limit = self.same_spin[0].relaxed + policy.clear_gap
        close = [x.determinant for x in self.same_spin if x.relaxed < limit]
        elsewhere = 0.0
        is_all_own = weights_in_sectors(close, [own]).min() > policy.certain_weight
        if not (task.irrep or is_all_own) and len(self.sectors) > 1:
            elsewhere = float(weights_in_sectors(close, self.sectors[1:]).max())
        return LowConfigurations(reference_weight(task.ham, own), self.higher_spin_gap, elsewhere)

    def higher_spin_task(self) -> Task:
        """The task for the lowest state of any higher spin: that with |M| larger by one."""
        task = self.task
        symmetry = ",".join(kinds_of(task.options.symmetry) - {"spin"}) or "none"
        return replace(
            task,
            ham=with_reference(task.ham, self.higher_spin[0].determinant),
            options=replace(task.options, symmetry=symmetry, irrep=task.irrep, arrangement=None),
        )


def candidate_around(
    task: Task, sector: Projector, centres: list[Reference], start: str = ""
) -> Candidate | None:
    """A candidate around these determinants, or None if no state has the sector's characters."""
    policy = task.policies.sector
    size = policy.candidate_size(policy.rounds[0], sector.n_images, sector.rotates_spin)
    psi = task.fresh(size, task.options.seed, sector, centres)
    try:
        norm_square(psi)
    except InputError:
        return None
    return Candidate(task, psi, start)


def _broken_starts(task: Task, sectors: list[Projector]) -> list[list[Reference]]:
    """For each sector, the broken-symmetry start, refilled if it has no share in that sector."""
    broken = task.broken_start
    if not broken or len(sectors) == 1 or task.options.arrangement:
        return [broken] * len(sectors)
    pool = broken + [
        x.determinant for x in Frontier(task.ham.integrals, broken[0]).configurations()
    ]
    has_share = weights_in_sectors(pool, sectors) > task.policies.sector.some_weight
    return [[pool[int(row.int().argmax())]] for row in has_share]


def make_candidates(
    task: Task, sectors: list[Projector], pool: list[Configuration], *, both_starts: bool = False
) -> list[Candidate]:
    """A candidate for each sector that holds a state, around that sector's lowest determinants.

    After the first sector, those with lower determinants come earlier, as time may run out.
    A broken-symmetry mean field joins the determinants. It may lead to a poor minimum, so with
    `both_starts` the first sector has one candidate around it alone, and one without it. An
    arrangement that was asked for is the only start.
    """
    policy = task.policies.sector
    determinants = [x.determinant for x in pool]
    broken_starts = _broken_starts(task, sectors)
    candidates: list[Candidate] = []
    ranks = [
        [k for k, weight in enumerate(row) if weight > policy.some_weight]
        for row in weights_in_sectors(determinants, sectors).tolist()
    ]
    others = sorted(range(1, len(sectors)), key=lambda k: min(ranks[k], default=len(pool)))
    for number in [0, *others]:
        sector, broken = sectors[number], broken_starts[number]
        lowest = [determinants[k] for k in ranks[number]] or determinants
        starts = {"": broken + lowest}
        if task.options.arrangement:
            starts = {"": broken}
        elif broken and both_starts and sector is sectors[0]:
            starts = {"the mean field of broken symmetry": broken, "the mean field": lowest}
        made = (candidate_around(task, sector, centres, name) for name, centres in starts.items())
        candidates += filter(None, made)
    return candidates
