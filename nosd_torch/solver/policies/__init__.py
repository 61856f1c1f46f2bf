"""The choices that a run makes for the user.

Each policy is a frozen dataclass of its own constants. Its methods take a record of what was
observed, in plain numbers, and return a `Decision`. No policy touches a tensor or a clock.
Energies are in hartree.
"""

from dataclasses import dataclass, fields

from nosd_torch.errors import InputError
from nosd_torch.solver.policies.budget import BudgetPolicy
from nosd_torch.solver.policies.correction import CorrectionPolicy
from nosd_torch.solver.policies.growth import GrowthPolicy
from nosd_torch.solver.policies.orbitals import OrbitalPolicy
from nosd_torch.solver.policies.precision import PrecisionPolicy
from nosd_torch.solver.policies.race import RacePolicy
from nosd_torch.solver.policies.sector import SectorPolicy
from nosd_torch.solver.policies.spin import SpinPolicy
from nosd_torch.solver.policies.stopping import StoppingPolicy


@dataclass(frozen=True)
class Policies:
    """All the policies of one run. Each field is one, with its default constants.

    Examples:
        >>> doubling = nosd.Policies(growth=nosd.GrowthPolicy(factor=2.0))
        >>> round(nosd.solve(ham, policies=doubling).energy, 3)
        -1.152
    """

    race: RacePolicy = RacePolicy()
    sector: SectorPolicy = SectorPolicy()
    growth: GrowthPolicy = GrowthPolicy()
    spin: SpinPolicy = SpinPolicy()
    precision: PrecisionPolicy = PrecisionPolicy()
    correction: CorrectionPolicy = CorrectionPolicy()
    budget: BudgetPolicy = BudgetPolicy()
    stopping: StoppingPolicy = StoppingPolicy()
    orbitals: OrbitalPolicy = OrbitalPolicy()

    def __post_init__(self) -> None:
        for field in fields(self):
            given, kind = getattr(self, field.name), type(field.default)
            if not isinstance(given, kind):
                raise InputError(
                    f"The policy `{field.name}` must be an instance of {kind.__name__}, as in "
                    f"`{field.name}={kind.__name__}()`, not {given!r}."
                )
            own = vars(type(given))
            ignored = [x.name for x in fields(getattr(self, field.name)) if x.name in own]
            if ignored and "__dataclass_fields__" not in own:
                raise InputError(
                    f"A dataclass ignores the value of `{ignored[0]}` in a plain subclass. Pass it "
                    f"to the constructor, as in `{type(given).__name__}({ignored[0]}=...)`."
                )
