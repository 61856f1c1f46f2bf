"""The optimisation of the orbitals, in turns with that of the states."""

import math
import time
from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.loop import Report, Stop
from nosd_torch.driver.signals import Interrupted, interruptible
from nosd_torch.errors import option, warn
from nosd_torch.observables.densities import mean_densities
from nosd_torch.optim.orbital_step import rotate_orbitals
from nosd_torch.solver.policies.orbitals import Rotations
from nosd_torch.solver.run.opening import Opening
from nosd_torch.solver.run.optimisation import Optimisation
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.run.stationary import (
    Convergence,
    Stationary,
    Underway,
    check_gradient,
    converged_roots,
)
from nosd_torch.solver.strategy.journal import Journal
from nosd_torch.solver.strategy.size import is_complete, n_excitations
from nosd_torch.solver.strategy.starts import resized
from nosd_torch.system.hamiltonian.full_basis import checked_integrals
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian


class OrbitalOptimisation:
    """CASSCF, with equal weights for several roots. Each round on the states is an `Optimisation`.

    Attributes:
        round: The present round, which a checkpoint stores.
        has_settled: Whether the orbitals have converged.
    """

    def __init__(self, opening: Opening, journal: Journal, deadline: float, *, logs: bool) -> None:
        self._first = opening
        self._journal = journal
        self._deadline = deadline
        self._logs = logs
        task = opening.task
        self._policy = task.policies.orbitals
        options = task.options
        of_state = task.policies.stopping.default_tolerance(n_excitations(task.work))
        self._tolerance = self._policy.tolerance(
            options.tolerance or of_state, options.accuracy or options.state_accuracy
        )
        self.round = self._round(opening, opening.roots[0].n_dets, self._policy.steps_after_growth)
        self.has_settled = False

    def _round(self, opening: Opening, n_dets: int, steps: int, gain: float = 0.0) -> Optimisation:
        """A few steps at a fixed size, after a rotation that has gained `gain`."""
        options = replace(
            opening.task.options,
            n_dets=n_dets,
            steps=steps,
            tolerance=self._policy.state_share * max(gain, self._tolerance),
            target=None,
            accuracy=None,
            state_accuracy=None,
        )
        task = replace(opening.task, options=options)
        roots = [*opening.roots[:-1], resized(task, opening.roots[-1], opening.roots[:-1])]
        opening = opening._replace(task=task, roots=roots)
        return Optimisation(opening, self._journal, math.inf, logs_spin=self._logs)

    def _carried_to(self, ham: Hamiltonian, result: Result) -> Opening:
        """The opening of the user's task over other orbitals, from the last round's states."""
        task = replace(self._first.task, ham=ham)
        starts = [self.round.task.convert(x) for x in self.round.roots]
        if self.round.opening.earlier:  # a round that was stopped has not reached every root
            starts += self.round.opening.starts[len(starts) :]
        earlier = replace(result, points=[], extrapolations=[])
        return self._first._replace(
            task=task, roots=[task.convert(starts[0])], earlier=earlier, starts=starts
        )

    def run(self, stop: Stop) -> Generator[Report, None, Opening]:
        """Optimise the orbitals, and return the opening for the steps over them."""
        policy = self._policy
        task = self._first.task
        checked_integrals(task.ham, "CASSCF")
        begun = time.monotonic()
        sizes = {step.n_dets for step in self.round.history if step.root == 0}
        seen = policy.at_first(has_grown=len(sizes) > 1)
        before_growth = None
        while True:
            result = self.round.result((yield from self.round.run(stop)))
            if stop.reason:
                break
            energy = float(np.mean(result.energies))
            if before_growth is not None:
                seen = seen._replace(gain_at_size=0.0, growth_gain=before_growth - energy)
            try:
                with self._journal.timing("orbitals"), interruptible():
                    densities = mean_densities(result.states)
                    ham, gain, gradient = rotate_orbitals(
                        result.hamiltonian, densities, self._tolerance
                    )
            except Interrupted:
                stop.reason = "interrupt"
                break
            psi = self.round.roots[0]
            seen = seen._replace(
                number=seen.number + 1,
                last_gain=gain,
                gradient_norm=gradient,
                gain_at_size=seen.gain_at_size + gain,
                may_grow=task.options.n_dets is None and not is_complete(psi, task.work),
                time_used=(time.monotonic() - begun) / max(self._deadline - begun, 1e-9),
            )
            action, reason = policy.decide(seen, self._tolerance)
            self._journal.note("orbitals", reason)
            scalars = {"orbital_gain": gain, "orbital_gradient_norm": gradient}
            yield Report(result.steps, f"orbitals: E = {energy - gain:.7f}", scalars)
            opening = self._carried_to(ham, result)
            if action in ("settle", "give up"):
                self.has_settled = action == "settle"
                self._conclude(seen)
                return opening
            before_growth = energy - gain if action == "grow" else None
            if action == "grow":
                size, steps = policy.factor * psi.n_dets, policy.steps_after_growth
            else:
                size, steps = psi.n_dets, policy.steps
            self.round = self._round(opening, size, steps, gain)
        self._conclude(seen)
        return self._carried_to(result.hamiltonian, result)

    def _conclude(self, seen: Rotations) -> None:
        size = self.round.roots[0].n_dets
        if self.has_settled:
            self._journal.note_choice(
                "orbitals",
                f"has optimised its orbitals in {seen.number} rotations, with {size} determinants",
            )
            return
        last = f": the last rotation gained {1e3 * seen.last_gain:.2g} mHa" if seen.number else ""
        warn(f"The orbitals have not converged{last}. Go on with {option('resume', True)}.")


def make_stationary(
    roots: Sequence[SlaterSum], ham: Hamiltonian, *, casscf: bool, root: int = 0
) -> Generator[Underway, None, Stationary]:
    """Optimise states of fixed sizes until their gradients vanish, for the forces of `root`."""
    rule = Convergence()
    found = yield from converged_roots(roots, ham, rule, root)
    for left in reversed(range(rule.most_rotations if casscf else 0)):
        densities = mean_densities(found.states)
        rotation = rotate_orbitals(found.ham, densities, rule.orbital_gradient_norm**2)
        if rotation.gradient_norm < rule.orbital_gradient_norm:
            break
        if rotation.ham is found.ham or not left:  # no rotation lowers the energy, or none is left
            passes = check_gradient(rotation.gradient_norm, rule, "orbitals")
            return found._replace(is_converged=found.is_converged and passes)
        found = yield from converged_roots(found.roots, rotation.ham, rule, root)
    return found
