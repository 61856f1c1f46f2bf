"""From the problem as stated to the one optimised: holes and the spin penalty."""

from collections.abc import Sequence
from typing import Any

import torch

from nosd_torch.ansatz.edit import copied, particle_hole
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.sector import choose_projector
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import warn
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, for_holes, penalised
from nosd_torch.strategy.options import Effort, Problem


class Task:
    """Working states belong to `work`, the Hamiltonian that the optimizers see."""

    def __init__(
        self, ham: Hamiltonian, problem: Problem, effort: Effort, device: torch.device
    ) -> None:
        self.ham, self.problem, self.effort, self.device = ham, problem, effort, device
        self.starts: Sequence[SlaterSum] = ()
        self.holes = ham.n_orbitals < sum(ham.n_electrons) < 2 * ham.n_orbitals
        self.plain = for_holes(ham) if self.holes else ham
        # The penalty favours S = |M|. Any other S is reached by the projector, which needs none.
        lowest = abs(ham.n_electrons[0] - ham.n_electrons[1]) / 2
        self._penalised = problem.spin_penalty > 0 and problem.total_spin in (None, lowest)
        self.work = penalised(self.plain, problem.spin_penalty) if self._penalised else self.plain
        if problem.spin_penalty and not self._penalised:
            warn(
                f"A penalty aims at S = |M|, here {lowest:g}, so the state is projected on its S "
                f"instead. Pass --spin {2 * (problem.total_spin or 0):g} to reach that S by the "
                "penalty."
            )

    def convert(self, psi: SlaterSum) -> SlaterSum:
        """A working state from the user's, or the reverse. It shares no tensor with `psi`."""
        return (particle_hole(psi) if self.holes else copied(psi)).to(self.device)

    def form(self, **changes: Any) -> dict[str, Any]:
        """The arguments that choose the projector."""
        form = {
            name: getattr(self.problem, name)
            for name in ("symmetry", "irrep", "spin_parity", "total_spin", "real", "generalised")
        }
        return form | changes | ({"total_spin": None} if self._penalised else {})

    def projector(self, **changes: Any) -> Projector:
        return choose_projector(self.ham, **self.form(**changes))

    def fresh(self, n_dets: int, seed: int, **changes: Any) -> SlaterSum:
        return self.convert(
            SlaterSum.from_reference(
                self.ham, n_dets, init=self.effort.init, seed=seed, **self.form(**changes)
            )
        )
