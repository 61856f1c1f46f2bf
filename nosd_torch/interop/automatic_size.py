"""The size of `FCISolver`'s sum within CASSCF: small at first, and grown as the orbitals settle."""

import math
from dataclasses import dataclass

from nosd_torch.solver.policies.growth import GrowthPolicy
from nosd_torch.solver.policies.orbitals import OrbitalPolicy

_FIRST_SIZE = 4


@dataclass
class AutomaticSize:
    """The size for each of CASSCF's macro-iterations, from the energies of those before.

    PySCF ends when an iteration gains nothing, so the sum must grow on for as long as that pays.
    """

    n_dets: int = _FIRST_SIZE
    _growth_gain: float = math.inf
    _has_just_grown: bool = False

    def after_iteration(self, gain: float) -> None:
        """Set the next size, given what the last macro-iteration has gained."""
        policy = OrbitalPolicy()
        if self._has_just_grown:
            self._growth_gain = gain
            self._has_just_grown = False
        elif gain < policy.first_growth and self._growth_gain > GrowthPolicy().least_gain:
            self.n_dets *= policy.factor
            self._has_just_grown = True
