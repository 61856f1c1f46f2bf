"""The options of a VMC run. Each field is a keyword of `run_vmc` and a flag of `nosd vmc`."""

import math
from dataclasses import dataclass, replace

from nosd_torch.driver.callbacks import DEFAULT_SECONDS
from nosd_torch.errors import InputError, option

_DEFAULT_ERROR = 1e-3  # hartree
_FEWEST_WALKERS = 16  # the error bar comes from the spread between them


@dataclass(frozen=True)
class Plan:
    """What a VMC run does. A resumed run keeps it."""

    root: int = 0
    walkers: int = 1000
    train_steps: int = 40
    joint_steps: int = 60
    max_dets: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        smallest = {"walkers": _FEWEST_WALKERS, "train_steps": 0, "joint_steps": 0, "seed": 0}
        for name, least in smallest.items():
            value = getattr(self, name)
            if not (isinstance(value, int) and least <= value < 2**31):
                raise InputError(
                    f"{option(name)} must be a whole number, {least} or more, not {value!r}."
                )


@dataclass(frozen=True)
class Limits:
    """When a VMC run stops, and how often it is saved."""

    error: float | None = None
    samples: int | None = None
    max_time: float | None = None
    checkpoint_every: float = 30.0

    def __post_init__(self) -> None:
        for name in ("error", "samples", "max_time"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{option(name)} must be positive and finite, not {value}.")
        if not 0 <= self.checkpoint_every < math.inf:
            raise InputError(
                f"{option('checkpoint_every')} must be zero, or positive and finite, not "
                f"{self.checkpoint_every}."
            )

    def or_default(self) -> "Limits":
        """These limits, or the default error bar and time if none is set."""
        if self.error or self.samples or self.max_time:
            return self
        return replace(self, error=_DEFAULT_ERROR, max_time=DEFAULT_SECONDS)
