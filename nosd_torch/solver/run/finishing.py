"""The work that follows the steps: NEVPT2, and the stationary states that forces need.

A signal or the time limit may end it at any moment. What is done by then goes into the checkpoint.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.loop import Report, Stop, Work, droppable, reporting
from nosd_torch.driver.records import tensors_of
from nosd_torch.driver.signals import Interrupted
from nosd_torch.errors import option, warn
from nosd_torch.observables.densities import mean_densities
from nosd_torch.solver.perturbation.nevpt2 import HARMLESS_LOSS, Nevpt2, correction_steps
from nosd_torch.solver.policies.orbitals import OrbitalPolicy
from nosd_torch.solver.run.alternation import Alternation, Turn
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.run.stationary import (
    Convergence,
    Stationary,
    check_gradient,
    converged_roots,
)
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.record import from_record, to_record


@dataclass
class Descent:
    """Roots of fixed sizes on their way to a vanishing gradient, with CASSCF's orbitals if any.

    Attributes:
        root: The one whose forces are wanted.
        kept: What has been done since the `roots` were set out over `ham`.
    """

    ham: Hamiltonian
    roots: list[SlaterSum]
    casscf: bool
    root: int = 0
    kept: dict[int, Any] = field(default_factory=dict)

    def _converge(self, rule: Convergence) -> Work[Stationary]:
        work = converged_roots(self.roots, self.ham, rule, self.root, self.kept)
        return reporting(work, lambda status: Report(0, status))

    def _with_orbitals(self, rule: Convergence, stop: Stop) -> Work[Stationary]:
        policy = OrbitalPolicy(gradient_norm=rule.orbital_gradient_norm)
        orbitals = Alternation(self.ham, math.inf, policy)
        found: Stationary

        def take_steps(grows: bool) -> Work[Turn]:
            nonlocal found
            if orbitals.seen.number:
                self.kept, self.roots, self.ham = {}, found.roots, orbitals.ham
            found = yield from self._converge(rule)
            densities = mean_densities(found.states)
            return Turn(densities.energy(self.ham), lambda: densities)

        yield from orbitals.run(take_steps, stop)
        if stop.reason:
            raise Interrupted(stop.reason)
        has_passed = check_gradient(orbitals.seen.gradient_norm, rule, "orbitals")
        return found._replace(is_converged=has_passed and found.is_converged)

    def run(self, device: torch.device, stop: Stop) -> Work[Stationary]:
        """Go on to the end, or raise `Interrupted`."""
        rule = Convergence()
        self.roots = [psi.to(device) for psi in self.roots]
        work = self._with_orbitals(rule, stop) if self.casscf else self._converge(rule)
        return droppable(work, stop)

    def record(self) -> dict[str, Any]:
        """It as tensors and plain values."""
        return vars(self) | {"ham": to_record(self.ham), "roots": list(map(tensors_of, self.roots))}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Descent":
        """The inverse of `record`, on the CPU."""
        roots = list(map(SlaterSum.from_state_dict, record["roots"]))
        return cls(
            from_record(record["ham"]), roots, record["casscf"], record["root"], record["kept"]
        )


@dataclass
class Finishing:
    """What is left of a job whose steps have ended.

    Attributes:
        goal: The options that said when the steps were to end.
        stopped_by: Why the steps ended.
        pieces: For each state, the finished pieces of its NEVPT2.
    """

    goal: dict[str, Any]
    stopped_by: str
    pieces: dict[int, dict[str, Any]] = field(default_factory=dict)
    descent: Descent | None = None

    def serves(self, goal: dict[str, Any]) -> bool:
        """Whether a resumption with this goal goes on from here. Any other takes steps first."""
        free = {} if self.stopped_by == "time" else {"max_time": None}
        return goal | free == self.goal | free

    def corrections(
        self, results: Sequence[Result], device: torch.device, stop: Stop
    ) -> Work[list[Nevpt2]]:
        """The NEVPT2 correction of the state of each result. It may raise `Interrupted`."""
        found = []
        for k, result in enumerate(results):
            kept = self.pieces.setdefault(k, {})
            work = correction_steps(
                result.state.to(device), result.hamiltonian, None, HARMLESS_LOSS, kept
            )
            status = partial(_share_done, f"NEVPT2 of state {k + 1} of {len(results)}")
            found.append((yield from droppable(reporting(work, status), stop)))
        return found

    def record(self) -> dict[str, Any]:
        """It as tensors and plain values."""
        return vars(self) | {"descent": self.descent and self.descent.record()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Finishing":
        """The inverse of `record`."""
        descent = record["descent"] and Descent.from_record(record["descent"])
        return cls(record["goal"], record["stopped_by"], record["pieces"], descent)


def _share_done(subject: str, done: float) -> Report:
    return Report(0, f"{subject}: {done:.0%}")


def warn_of_unfinished(subject: str) -> None:
    """Say that the time has not sufficed for this work."""
    warn(
        f"The time ran out before {subject}. Repeat the command with {option('resume', True)} to "
        f"go on from here, and raise {option('max_time')} if that gets no further."
    )


def warn_of_shortfall(result: Result) -> None:
    """Say that the accuracy was not reached, and what helps."""
    known = [x for x in result.uncertainties if x is not None]
    reached = f"an uncertainty of {1e3 * max(known):.2g} mHa" if known else "no estimate"
    advice = f"Go on with {option('resume', True)}."
    if result.stopped_by == "converged":
        advice = f"Raise {option('n_dets')} or {option('memory')}, or lower {option('tolerance')}."
    if result.survey.get("rivals"):
        advice += f" Rival arrangements widen the error bar, unless {option('arrangement')} is set."
    warn(
        f"The run fell short of the accuracy asked for: it stopped by {result.stopped_by}, with "
        f"{reached}. {advice}"
    )
