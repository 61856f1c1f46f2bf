"""Converge states on their gradient norm, as forces need."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from nosd_torch.ansatz.edit import copied, particle_hole
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError, option, warn
from nosd_torch.observables.energy import energy
from nosd_torch.observables.holes import has_fewer_holes, with_fewer_particles
from nosd_torch.observables.operators import spin_square
from nosd_torch.optim.lbfgs import RestrainedLBFGS
from nosd_torch.optim.roots import mixed_roots
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.strategy.size import is_complete
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian


@dataclass(frozen=True)
class Convergence:
    """When a state counts as stationary.

    Attributes:
        gradient_norm: The norm of its gradient must be below this.
        doubtful_norm: One that ends above this gets a warning.
        orbital_gradient_norm: With CASSCF, that of the orbitals' gradient must be below this.
        cancellation_price: In hartree; see `RestrainedLBFGS`. A sum that can describe the exact
            state needs none.
        most_steps: A state is given up after this many steps in a row.
        most_rotations: And the orbitals after this many rotations.
        spin_drift: A state whose <S^2> rises or falls by more than this has become another.
        histories: The fewest and the most steps that L-BFGS remembers. The last digits come from
            soft directions, which a long memory finds several times sooner.
        history_bytes: Between those limits, the memory takes this much.
    """

    gradient_norm: float = 2e-5
    doubtful_norm: float = 5e-4
    orbital_gradient_norm: float = 2e-5
    cancellation_price: float = 4e-6
    most_steps: int = 2000
    most_rotations: int = 60
    spin_drift: float = 1.0
    histories: tuple[int, int] = (40, 200)
    history_bytes: int = 1 << 27

    def history(self, psi: SlaterSum) -> int:
        """The number of steps to remember for this state, each with its change of gradient."""
        each = 2 * sum(x.nbytes for x in psi.parameters())
        return max(self.histories[0], min(self.histories[1], self.history_bytes // each))


class Stationary(NamedTuple):
    """States with their Hamiltonian, which has new orbitals after CASSCF."""

    ham: Hamiltonian
    roots: list[SlaterSum]  # as they were optimised, each with the lower ones projected out
    states: list[SlaterSum]  # orthogonal and normalised


def check_gradient(norm: float, rule: Convergence, subject: str) -> None:
    if not norm <= rule.doubtful_norm:
        warn(
            f"The gradient norm of the {subject} is still {norm:.0e}, so the forces have about "
            "that error. A run with fewer determinants converges sooner."
        )


def converged_roots(
    roots: Sequence[SlaterSum], ham: Hamiltonian, rule: Convergence
) -> Generator[str, None, tuple[list[SlaterSum], list[SlaterSum]]]:
    working: list[SlaterSum] = []
    for root in roots:
        psi, work = with_fewer_particles(copied(root), ham)
        price = 0.0 if is_complete(psi, work) else rule.cancellation_price
        optimizer = RestrainedLBFGS(
            psi, work, price, below=list(working), history=rule.history(psi)
        )
        values = [float("inf")] * 2
        for _ in range(rule.most_steps):
            values.append(optimizer.step() + price * optimizer.cancellation)
            yield f"gradient norm {optimizer.gradient_norm:.1e}"
            if optimizer.gradient_norm < rule.gradient_norm or values[-1] >= values[-3]:
                break
        check_gradient(optimizer.gradient_norm, rule, "state")
        if abs(spin_square(psi) - spin_square(root)) > rule.spin_drift:
            raise InputError(
                "Forces are those of the Hamiltonian without a spin penalty, and there the state "
                f"falls to another spin. Project it with {option('total_spin')}."
            )
        working.append(psi)
    back = particle_hole if has_fewer_holes(roots[0]) else copied
    return [back(x) for x in working], [back(x) for x in mixed_roots(working, work)]


@torch.no_grad()
def with_states(result: Result, found: Stationary) -> Result:
    """The result with its states replaced by stationary ones."""
    return replace(
        result,
        hamiltonian=found.ham,
        states=found.states,
        energies=[float(energy(x, found.ham)) for x in found.states],
        spin_squares=[spin_square(x) for x in found.states],
    )
