"""From the problem as stated to the one optimised: holes and the spin penalty."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from nosd_torch.ansatz.choose_projector import choose_projector, kinds_of
from nosd_torch.ansatz.edit import copied, particle_hole
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.ansatz.start import starting_orbitals
from nosd_torch.errors import option, warn
from nosd_torch.kernels.linalg import seeded
from nosd_torch.solver.policies import Policies
from nosd_torch.solver.strategy.options import Effort, Problem
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, for_holes, penalised
from nosd_torch.system.meanfield.reference import Reference


@dataclass(eq=False)
class Task:
    """A problem with its Hamiltonians. Working states belong to `work`.

    Attributes:
        ham: The user's Hamiltonian.
        holes: Whether the run optimises the empty orbitals, as it does above half filling.
        plain: `ham`, or its particle-hole transform if the run works with holes.
        work: `plain` with any spin penalty. The optimizers see this one.
    """

    ham: Hamiltonian
    problem: Problem
    effort: Effort
    device: torch.device
    policies: Policies = Policies()

    def __post_init__(self) -> None:
        ham = self.ham
        problem = self.problem
        self.holes = ham.n_orbitals < sum(ham.n_electrons) < 2 * ham.n_orbitals
        self.plain = for_holes(ham) if self.holes else ham
        # The penalty favours S = |M|. Any other S is reached by the projector, which needs none.
        lowest = abs(ham.n_electrons[0] - ham.n_electrons[1]) / 2
        self._penalised = problem.spin_penalty > 0 and problem.total_spin in (None, lowest)
        self.work = penalised(self.plain, problem.spin_penalty) if self._penalised else self.plain
        if problem.spin_penalty and not self._penalised:
            spin = option("spin", round(2 * (problem.total_spin or 0)))
            warn(
                f"A penalty aims at S = |M|, here {lowest:g}, so the state is projected on its S "
                f"instead. Pass {spin} to reach that S by the penalty."
            )

    def convert(self, psi: SlaterSum) -> SlaterSum:
        """A working state from the user's, or the reverse. It shares no tensor with `psi`."""
        return (particle_hole(psi) if self.holes else copied(psi)).to(self.device)

    @property
    def projects_spin(self) -> bool:
        """Whether the `symmetry` setting asks for any projection in spin."""
        return bool(kinds_of(self.problem.symmetry) & {"flip", "spin"})

    @property
    def holds_spin(self) -> bool:
        """Whether the state sought has S = |M| because no flag says otherwise."""
        problem = self.problem
        flags = problem.irrep, problem.spin_parity, problem.spin_penalty, problem.generalised
        chosen = any(flags) or problem.total_spin is not None
        return self.ham.spin_free and self.projects_spin and not chosen

    @property
    def chooses_projection(self) -> bool:
        """Whether the run may take up a projection on total spin by itself.

        A named irrep or spin parity allows it. The lowest state of any spin has no known spin.
        """
        problem = self.problem
        is_open = problem.irrep == "lowest" and problem.spin_parity is None
        ruled_out = is_open or problem.total_spin is not None or problem.generalised
        free = "auto" in problem.symmetry.lower() and not ruled_out
        return free and self.ham.spin_free and problem.roots == 1

    @property
    def irrep(self) -> str | None:
        """The irrep that the user or the input names, if any."""
        if self.problem.irrep:
            return None if self.problem.irrep == "lowest" else self.problem.irrep
        return self.ham.stated_irrep if "point" in kinds_of(self.problem.symmetry) else None

    def with_penalty(self, strength: float) -> "Task":
        """The task with a penalty that holds it to S = |M|, if nothing else does."""
        if not (strength and self.holds_spin) or "spin" in kinds_of(self.problem.symmetry):
            return self
        return replace(self, problem=replace(self.problem, spin_penalty=strength))

    def projector(self, **changes: Any) -> Projector:
        """The projector that the problem asks for, by default on the reference's sector."""
        problem = self.problem
        form: dict[str, Any] = {
            "irrep": self.irrep,
            "spin_parity": problem.spin_parity,
            "total_spin": None if self._penalised else problem.total_spin,
            "real": problem.real,
            "generalised": problem.generalised,
        }
        return choose_projector(self.ham, problem.symmetry, **form | changes)

    def fresh(
        self, n_dets: int, seed: int, projector: Projector, centres: Sequence[Reference] = ()
    ) -> SlaterSum:
        """A working state around these determinants, or else as `init` asks."""
        problem = self.problem
        init = "auto" if centres else self.effort.init
        dets = starting_orbitals(
            self.ham, n_dets, init, seeded(seed), problem.real, problem.generalised, centres
        )
        coeffs = dets[0].new_full((n_dets,), 1 / n_dets)
        return self.convert(SlaterSum(coeffs, dets, projector, real=problem.real))
