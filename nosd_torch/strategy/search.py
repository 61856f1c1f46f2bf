"""Optimise one state: which optimizer takes the next step, when to go up, and when it is done."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from nosd_torch.ansatz.edit import copied, share_parameters
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import warn
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.workers import agree
from nosd_torch.optim.base import StateOptimizer
from nosd_torch.optim.budget import default_budget, eidos_unknowns, gradient_bytes
from nosd_torch.optim.eidos import EIDOS
from nosd_torch.optim.lbfgs import LBFGS
from nosd_torch.optim.objective import objective_for
from nosd_torch.optim.split import split
from nosd_torch.strategy import constants
from nosd_torch.strategy.options import Effort
from nosd_torch.strategy.projection import leak, projection_pays
from nosd_torch.strategy.size import (
    default_tolerance,
    growth_pays,
    is_complete,
    next_size,
    pair_cost,
    step_cost,
    wants_single,
)


@dataclass
class _Stage:
    """The steps at one size and on one of the `stairs` of the spin projection."""

    optimizer: StateOptimizer
    stairs: Sequence[Projector]  # from its own on
    before: float  # the energy that the last stage ended with
    cost_ratio: float = 1.0  # to the last stage
    energies: list[float] = field(default_factory=list)

    def gained_less(self, amount: float) -> bool:
        """Over a window of steps. A much slower pace is believed sooner."""
        energies = self.energies
        return any(
            len(energies) > steps and energies[-1 - steps] - energies[-1] < share * amount
            for steps, share in constants.WINDOWS
        )


def _rule(stairs: Sequence[Projector]) -> str:
    own, exact = (len(stairs[k].quadrature) for k in (0, -1))
    return f"with {own} angles" + f" while optimising and {exact} for the result" * (
        len(stairs) > 1
    )


class Search:
    """Steps of one state, which is changed in place.

    Once it has `slowed`, the next step `grows` it, unless it has a size, or projects it more
    finely. Where it is in doubt which, both go on side by side for a few steps. `choices` tells
    what came of that.
    """

    def __init__(
        self,
        psi: SlaterSum,
        ham: Hamiltonian,
        effort: Effort,
        below: Sequence[SlaterSum] = (),
        *,
        stairs: Sequence[Projector] = (),
        cold: bool = False,
    ) -> None:
        """`stairs` are those of `strategy.spin`. `cold` says that the orbitals are random."""
        self.psi, self.ham, self.effort, self.below = psi, ham, effort, below
        self.tolerance = default_tolerance(ham) if effort.tolerance is None else effort.tolerance
        self.converged = self.slowed = self.grows = self.held = False
        filters = len(stairs) > 1 and stairs[0].rotates_spin
        self.choices = [f"projects {_rule(stairs)}"] if filters else []
        self._budget = agree(default_budget(effort.memory, psi.coeffs.device))
        self._warned = self._duelled = self._pure = False
        cheap = eidos_unknowns(psi) <= constants.CHEAP_EIDOS
        self._opening = cold and effort.optimizer == "auto" and cheap
        self._rival: _Stage | None = None
        self._enter(self._staged(stairs or [psi.projector], psi.n_dets, math.inf))

    def _staged(self, stairs: Sequence[Projector], n_dets: int, before: float) -> _Stage:
        ham, effort, below, psi = self.ham, self.effort, self.below, copied(self.psi, stairs[0])
        if n_dets > psi.n_dets:
            split(
                psi,
                objective_for(psi, ham, below),
                n_dets,
                seed=effort.seed,
                single=not self.optimizer.exact,
            )
        single = wants_single(psi)
        if effort.optimizer == "eidos" or self._opening:
            eidos = EIDOS(
                psi,
                ham,
                seed=effort.seed,
                memory=effort.memory,
                mixed_precision=single,
                below=below,
            )
            return _Stage(eidos, stairs, before)
        return _Stage(LBFGS(psi, ham, mixed_precision=single, below=below), stairs, before)

    def _next(self, skip: int, n_dets: int) -> _Stage:
        """The stage that lies that many stairs up, and has that size."""
        old, self._opening = self.optimizer.psi, False
        stage = self._staged(self._stage.stairs[skip:], n_dets, self._stage.energies[-1])
        costs = [pair_cost(x, self.ham, x.n_dets) for x in (stage.optimizer.psi, old)]
        stage.cost_ratio = costs[0] / costs[1]
        return stage

    def _enter(self, stage: _Stage) -> None:
        self._stage, self.optimizer = stage, stage.optimizer
        share_parameters(self.psi, stage.optimizer.psi)
        self.psi.projector = stage.stairs[-1 if stage.stairs[0].rotates_spin else 0]

    def _project(self, stage: _Stage, reason: str) -> None:
        self.choices.append(f"projects on total spin {_rule(stage.stairs)}, as {reason}")
        self._duelled = False
        self._enter(stage)

    @property
    def steps_at_size(self) -> int:
        """The steps since the last growth."""
        return 0 if self._rival else len(self._stage.energies)

    @property
    def exact(self) -> bool:
        """Whether the energies of the steps are those of `psi`, in double precision."""
        return self.optimizer.exact and self._stage.stairs[0] is self.psi.projector

    def hold(self) -> None:
        """Keep the present size from now on."""
        self.held, self.grows = True, False

    def _fits(self, like: SlaterSum, n_dets: int) -> bool:
        return gradient_bytes(like, self.ham, n_dets) < self._budget

    def _may_grow(self) -> bool:
        if self.held or self.effort.n_dets is not None:
            return False
        least = constants.ENOUGH if self.effort.open_ended else constants.STALL * self.tolerance
        grew = self._stage.before - self._stage.energies[-1] > least
        return grew and self._fits(self.psi, next_size(self.psi.n_dets))

    def _has_slowed(self) -> bool:
        stage, psi, ham = self._stage, self.optimizer.psi, self.ham
        if stage.gained_less(constants.STALL * self.tolerance):
            return True
        if is_complete(psi, ham) and not self.effort.estimates:
            return False
        first = stage.before == math.inf
        energies = (
            stage.energies[constants.OPENING_STEPS :] if first else [stage.before, *stage.energies]
        )
        now, later = (
            step_cost(psi, ham, n, self.effort.optimizer)
            for n in (psi.n_dets, next_size(psi.n_dets))
        )
        return growth_pays(
            energies, later / now * (constants.PATIENCE if self.effort.estimates else 1)
        )

    def _leak(self) -> float:
        """The share of other spins, until it has once been found small."""
        stairs, psi = self._stage.stairs, self.optimizer.psi
        if self._pure or len(stairs) == 1 or not self._fits(copied(psi, stairs[-1]), psi.n_dets):
            return 0.0
        share = leak(psi, stairs[-1])
        self._pure = share < (constants.SOME_LEAK if self.grows else constants.LARGE_LEAK)
        return share

    def _go_up(self) -> None:
        """After the state has slowed."""
        share, size = self._leak(), self.psi.n_dets
        if share > constants.LARGE_LEAK:
            self._project(self._next(1, size), f"{share:.0%} of the state had another spin")
        elif self.grows:
            if share > constants.SOME_LEAK and not self._duelled:
                self._rival, self._duelled = self._next(1, size), True
            self._enter(self._next(0, next_size(size)))

    def _duel(self, rival: _Stage) -> None:
        own = self._stage
        rival.energies.append(rival.optimizer.step())
        if len(rival.energies) < constants.DUEL_STEPS:
            return
        gains, self._rival = (own.before - own.energies[-1], own.before - rival.energies[-1]), None
        if projection_pays(gains, (own.cost_ratio, rival.cost_ratio)):
            self._project(
                rival, f"that gained {1e3 * gains[1]:.2g} mHa, and growth {1e3 * gains[0]:.2g}"
            )
        else:
            self.choices.append(
                f"grows, which gained {1e3 * gains[0]:.2g} mHa, where projecting on total spin "
                f"gained {1e3 * gains[1]:.2g}"
            )

    def step(self) -> float:
        """Take a step, and return the optimizer's energy."""
        if self.slowed:
            self._go_up()
        elif self._opening and len(self._stage.energies) == constants.EIDOS_OPENING:
            self._opening = False
            self._enter(self._staged(self._stage.stairs, self.psi.n_dets, math.inf))
        exact = self.optimizer.exact
        self._stage.energies.append(self.optimizer.step())
        if self.optimizer.rejection and not self._warned:
            self._warned = True
            warn(
                f"A step was undone because {self.optimizer.rejection}. The energy reported stays "
                "variational."
            )
        if self._rival:
            self._duel(self._rival)
        stage, may_grow = self._stage, self._may_grow()
        watches = not self._pure and len(stage.stairs) > 1
        self.slowed = (
            not self._rival
            and (may_grow or watches or self.effort.estimates)
            and self._has_slowed()
        )
        self.grows = may_grow and self.slowed
        self.converged = exact and not (self.grows or watches) and stage.gained_less(self.tolerance)
        if self.converged and stage.stairs[0] is not self.psi.projector:
            self.converged = self.slowed = False
            self._project(self._next(-1, self.psi.n_dets), "the filter has converged")
        return stage.energies[-1]
