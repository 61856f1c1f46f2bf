"""When one root ends. Signals and the user's callback are the runner's matter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from nosd_torch.solver.policies.decision import Decision

StoppedBy = Literal[
    "converged", "accuracy", "target", "steps", "time", "stall", "callback", "interrupt", "running"
]


class Standing(NamedTuple):
    """Where a root stands after a step."""

    is_accurate: bool = False
    reached_target: bool = False
    has_converged: bool = False
    lacked_time_to_grow: bool = False
    steps_left: int | None = None
    seconds_left: float = float("inf")  # for its steps, of its share of the time
    has_stalled: bool = False  # whether the steps have converged short of the minimum


@dataclass(frozen=True)
class StoppingPolicy:
    """The rules for convergence and for the end of a root.

    Attributes:
        windows: Pairs of a number of steps and the share of the tolerance that they may gain. The
            short window spares a warm start, as in CASSCF, most of its steps.
        tolerances: The least and the largest default tolerance.
        small_system: Up to this many single excitations, the default tolerance is the least.
        tolerance_power: Beyond them, it rises with this power of their number: small systems
            converge to the last digit cheaply, and large ones have a slow and costly tail.
        least_stall: A user's optimizer has stalled if L-BFGS gains this much more than the
            tolerance where it ends.
    """

    windows: tuple[tuple[int, float], ...] = ((20, 1.0), (5, 0.05))
    tolerances: tuple[float, float] = (1e-9, 1e-5)
    small_system: int = 8
    tolerance_power: float = 2.5
    least_stall: float = 1e-6

    def default_tolerance(self, n_excitations: int) -> float:
        """The tolerance for a system whose determinants have that many single excitations."""
        least, largest = self.tolerances
        rising = least * (n_excitations / self.small_system) ** self.tolerance_power
        return float(min(largest, max(least, rising)))

    def gained_less(self, energies: Sequence[float], amount: float) -> bool:
        """Whether the last steps gained less than this. A much slower pace is believed sooner."""
        return any(
            len(energies) > steps and energies[-1 - steps] - energies[-1] < share * amount
            for steps, share in self.windows
        )

    def is_stall(self, gain_left: float, tolerance: float) -> bool:
        """Whether steps that no longer gain have ended short of the minimum."""
        return gain_left > tolerance + self.least_stall

    def decide(self, standing: Standing) -> Decision[StoppedBy] | None:
        """Why the root ends here, or None if it goes on."""
        if standing.is_accurate:
            return Decision("accuracy", "stops, as it has the accuracy that was asked for")
        if standing.reached_target:
            return Decision("target", "stops, as the energy has reached the target")
        if standing.has_stalled:
            return Decision("stall", "stops, as the optimizer has stalled short of the minimum")
        if standing.has_converged and standing.lacked_time_to_grow:
            return Decision(
                "time", "stops, as it has converged at this size and has no time to grow"
            )
        if standing.has_converged:
            return Decision("converged", "stops, as neither steps nor growth gain any more")
        if standing.steps_left == 0:
            return Decision("steps", "stops, as it has taken the steps that were asked for")
        if standing.seconds_left <= 0:
            return Decision("time", "stops, as the root has used up its time")
        return None

    def of_all_roots(self, reasons: Sequence[StoppedBy]) -> StoppedBy:
        """The reason that names the end of the whole run: that of its least finished root."""
        rank = {"converged": 1, "accuracy": 2}
        return min(reversed(reasons), key=lambda reason: rank.get(reason, 0))
