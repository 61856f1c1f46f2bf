"""The settings of a run, checked once."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from nosd_torch.ansatz.sector import SpinParity
from nosd_torch.ansatz.slater_sum import check_size
from nosd_torch.ansatz.start import Init
from nosd_torch.driver.callbacks import DEFAULT_SECONDS
from nosd_torch.errors import InputError, option

Optimizer = Literal["auto", "eidos", "lbfgs"]

KEPT = (
    "symmetry",
    "irrep",
    "spin_parity",
    "total_spin",
    "spin_penalty",
    "real",
    "generalised",
    "roots",
    "casscf",
)
_NEVPT2_ACCURACY = 1e-4  # hartree; the state then gives the correction to about as much


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `solve`."""

    symmetry: str = "auto"
    irrep: str | None = None
    spin_parity: SpinParity | None = None
    total_spin: float | None = None
    spin_penalty: float = 0.0
    real: bool = False
    generalised: bool = False
    roots: int = 1
    casscf: bool = False
    n_dets: int | None = None
    optimizer: Optimizer = "auto"
    init: Init = "auto"
    steps: int | None = None
    max_time: float | None = None
    target: float | None = None
    tolerance: float | None = None
    seed: int = 0
    memory: float | None = None
    checkpoint_every: float = 30.0
    accuracy: float | None = None
    state_accuracy: float | None = None
    nevpt2: bool = False
    forces: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.spin_penalty < math.inf:
            raise InputError(f"The spin penalty must be zero or positive, not {self.spin_penalty}.")
        if self.roots < 1:
            raise InputError(f"The number of roots must be at least 1, not {self.roots}.")
        if self.n_dets is not None:
            check_size(self.n_dets)
        if self.optimizer not in ("auto", "eidos", "lbfgs"):
            raise InputError(f"Unknown optimizer {self.optimizer!r}: use auto, eidos or lbfgs.")
        for name in ("steps", "max_time", "tolerance", "seed", "memory", "checkpoint_every"):
            value = getattr(self, name)
            if value is not None and not 0 <= value < 2**62:
                raise InputError(f"{option(name)} must be finite and not negative, not {value}.")
        for name in ("accuracy", "state_accuracy"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(
                    f"{option(name)} must be a positive energy in hartree, not {value}."
                )
        if self.forces and self.nevpt2:
            raise InputError(
                f"There is no gradient of NEVPT2. Leave out {option('nevpt2')} or "
                f"{option('forces')}."
            )
        if self.target is not None and not math.isfinite(self.target):
            raise InputError(
                f"{option('target')} must be a finite energy in hartree, not {self.target}."
            )

    @property
    def estimates(self) -> bool:
        """Whether the run estimates the exact energy as it goes."""
        return self.accuracy is not None or self.state_accuracy is not None

    @property
    def open_ended(self) -> bool:
        """Whether nothing says how far to go."""
        limits = self.n_dets, self.steps, self.max_time, self.target
        return not self.estimates and all(x is None for x in limits)

    @property
    def time_limit(self) -> float:
        """In seconds."""
        limit = DEFAULT_SECONDS if self.open_ended else self.max_time
        return math.inf if limit is None else limit

    def with_implied_accuracy(self) -> "Options":
        """The options with an estimate of the exact energy, if a total energy will need one."""
        if self.estimates or not self.nevpt2:
            return self
        limit = DEFAULT_SECONDS if self.open_ended else self.max_time
        return replace(self, accuracy=_NEVPT2_ACCURACY, max_time=limit)
