"""Carry a state and its active space from one geometry to the next."""

from dataclasses import dataclass, replace

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.solver.run.opening import over_orbitals_of
from nosd_torch.solver.run.result import Result
from nosd_torch.system.hamiltonian.compare import carried_space
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.symmetry import NEAR_SYMMETRY, violation
from nosd_torch.system.orbitals.request import Active


def lost_generators(psi: SlaterSum, ham: Hamiltonian) -> list[int]:
    """The numbers of a carried state's generators that are no symmetries at the new geometry."""
    generators = psi.projector.generators.cpu()
    return [k for k, g in enumerate(generators) if violation(ham.integrals, g) > NEAR_SYMMETRY]


@dataclass
class Track:
    """What a scan, a relaxation or a calculator takes from one geometry to the next.

    Attributes:
        rule: The active space as the user asked for it.
        anchor: The result that the next geometry starts from, once there is one.
    """

    rule: Active | None
    anchor: Result | None = None

    def __post_init__(self) -> None:
        self.active = self.rule  # the value of `active` for the next geometry's Hamiltonian

    def follow(self, result: Result, *, keeps_anchor: bool = False) -> None:
        """Go on from the active orbitals of a result, and by default from its states."""
        molecule = result.hamiltonian.molecule
        if self.rule is not None and molecule is not None:
            self.active = carried_space(molecule, self.rule, result.orbitals_converged is not None)
        if not keeps_anchor:
            self.anchor = result

    def carried(self, ham: Hamiltonian) -> Result:
        """The anchor over the orbitals of the next geometry, without its estimates."""
        assert self.anchor is not None
        return replace(over_orbitals_of(ham, self.anchor), points=[], extrapolations=[])
