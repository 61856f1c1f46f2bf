"""CASSCF's alternation of steps on the states with rotations of the orbitals."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from nosd_torch.driver.loop import Report, Stop, Work
from nosd_torch.driver.signals import Interrupted, interruptible
from nosd_torch.errors import option, warn
from nosd_torch.optim.orbital_step import Curvature, rotate_orbitals
from nosd_torch.solver.policies.orbitals import OrbitalAction, OrbitalPolicy
from nosd_torch.solver.policies.stopping import StoppedBy
from nosd_torch.solver.strategy.journal import Journal
from nosd_torch.system.hamiltonian.full_basis import Densities, checked_integrals
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian


class Turn(NamedTuple):
    """What a round of steps has made of the states."""

    energy: float  # their mean
    densities: Callable[[], Densities]  # their mean too
    may_grow: bool = False
    ran_out_of_time: bool = False


@dataclass
class Alternation:
    """The optimisation of the orbitals, for a run, for its forces and for a spectrum.

    Attributes:
        ham: The Hamiltonian over the present orbitals.
        tolerance: They have settled once a rotation gains less than this, in hartree.
        deadline: The user's limit, as a reading of `time.monotonic`. The policy leaves part of the
            time to the caller. A default limit does not apply to the orbitals.
        has_grown: Whether the states have grown in an earlier call.
        action: The policy's last decision.
        to_beat: The orbitals are given up once they have no hope of getting below this energy.
        seen: What the rotations have gained.
        steps_end: When the steps should end, so that even a short call gets to rotate.
    """

    ham: Hamiltonian
    tolerance: float
    policy: OrbitalPolicy = OrbitalPolicy()
    journal: Journal = field(default_factory=Journal)
    deadline: float = math.inf
    has_grown: bool = False
    action: OrbitalAction = "rotate"
    to_beat: float = math.inf

    def __post_init__(self) -> None:
        self.seen = self.policy.at_first(self.has_grown)
        now = time.monotonic()
        self.steps_end = now + self.policy.time_share * (self.deadline - now)

    @property
    def has_settled(self) -> bool:
        """Whether the orbitals have converged."""
        return self.action == "settle"

    def ending(self, of_states: StoppedBy) -> StoppedBy:
        """Why the whole job has ended. States over unconverged orbitals claim no accuracy."""
        if self.has_settled or of_states not in ("accuracy", "converged"):
            return of_states
        return "stall" if self.action == "give up" else "time"

    def warn_of_shortfall(self) -> None:
        """Say that the orbitals have not converged, and what helps."""
        if self.action == "give up":
            warn(
                "The orbitals have not converged: their gradient has the norm "
                f"{self.seen.gradient_norm:.0e}, but rotations no longer lower the energy. Choose "
                f"another {option('active')}."
            )
        else:
            gain = 1e3 * self.seen.last_gain
            last = f": the last rotation gained {gain:.2g} mHa" if self.seen.number else ""
            warn(f"The orbitals have not converged{last}. Go on with {option('resume', True)}.")

    def run(self, take_steps: Callable[[bool], Work[Turn]], stop: Stop) -> Work[None]:
        """Alternate until the orbitals settle, or are given up, or `stop` has a reason.

        `take_steps` steps the states over the present `ham`. Its argument asks it to grow them.
        """
        checked_integrals(self.ham, "CASSCF")
        precision = min(self.tolerance, self.policy.gradient_norm**2)
        memory = Curvature()
        before_growth = None
        lowest = flattest = math.inf  # the energy and the gradient when they last fell
        while self.action in ("rotate", "grow"):
            turn = yield from take_steps(before_growth is not None)
            if stop.reason:
                return
            seen = self.seen
            if before_growth is not None:
                seen = seen._replace(gain_at_size=0.0, growth_gain=before_growth - turn.energy)
            try:
                with self.journal.timing("orbitals"), interruptible():
                    ham, gain, gradient = rotate_orbitals(
                        self.ham, turn.densities(), precision, memory
                    )
            except Interrupted as end:
                stop.reason = end.reason
                return
            self.ham = ham
            has_moved = turn.energy < lowest - precision or gradient < flattest / 2
            if has_moved:
                lowest, flattest = min(lowest, turn.energy), min(flattest, gradient)
            self.seen = seen._replace(
                number=seen.number + 1,
                last_gain=gain,
                gradient_norm=gradient,
                gain_at_size=seen.gain_at_size + gain,
                may_grow=turn.may_grow,
                is_late=time.monotonic() > self.steps_end,
                was_cut_short=turn.ran_out_of_time,
                idle=0 if has_moved else seen.idle + 1,
                lag=turn.energy - self.to_beat,
            )
            self.action, reason = self.policy.decide(self.seen, self.tolerance)
            self.journal.note("orbitals", reason)
            scalars = {"orbital_gain": gain, "orbital_gradient_norm": gradient}
            yield Report(self.journal.step, f"orbitals: E = {turn.energy - gain:.7f}", scalars)
            before_growth = turn.energy - gain if self.action == "grow" else None
