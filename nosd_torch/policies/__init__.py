"""The choices that a run makes for the user.

Each policy is a frozen dataclass of its own constants. Its methods take a record of what was
observed, in plain numbers, and return a `Decision`. No policy touches a tensor or a clock.
Energies are in hartree.
"""

from dataclasses import dataclass

from nosd_torch.policies.budget import BudgetPolicy
from nosd_torch.policies.correction import CorrectionPolicy
from nosd_torch.policies.growth import GrowthPolicy
from nosd_torch.policies.orbitals import OrbitalPolicy
from nosd_torch.policies.precision import PrecisionPolicy
from nosd_torch.policies.sector import SectorPolicy
from nosd_torch.policies.spin import SpinPolicy
from nosd_torch.policies.stopping import StoppingPolicy


@dataclass(frozen=True)
class Policies:
    """All the policies of one run."""

    sector: SectorPolicy = SectorPolicy()
    growth: GrowthPolicy = GrowthPolicy()
    spin: SpinPolicy = SpinPolicy()
    precision: PrecisionPolicy = PrecisionPolicy()
    correction: CorrectionPolicy = CorrectionPolicy()
    budget: BudgetPolicy = BudgetPolicy()
    stopping: StoppingPolicy = StoppingPolicy()
    orbitals: OrbitalPolicy = OrbitalPolicy()
