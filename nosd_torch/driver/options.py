"""The options that every job has, and the check of them when a job is resumed."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import torch

from nosd_torch.errors import InputError, option

DEFAULT_SECONDS = 600.0
"""The time limit of a job that is given no rule for stopping."""


class UnknownOption(InputError, TypeError):
    """A keyword that a job does not have."""


@dataclass(frozen=True, kw_only=True)
class JobOptions:
    """The keywords that `solve`, `scan`, `spectrum`, `relax`, `run_vmc` and `run_afqmc` share.

    Attributes:
        max_time: End the whole job after this many seconds of this call. Work that does not fit
            is stored for `resume`.
        seed: The seed of the random numbers. On one machine and thread count, it fixes the steps
            until a time limit comes near.
        device: Where to compute, such as "cpu" or "cuda".
        out: A folder for checkpoints, results and TensorBoard.
        resume: Whether to go on with the job in `out`. Options that are left out keep their stored
            values if they define the job, and one that contradicts the stored job is refused.
        overwrite: Whether to replace the job in `out`.
        checkpoint_every: The seconds between checkpoints, or 0 for every step.
        progress: Whether to show a progress bar on standard error.
        callback: A function that is called with the record of each step. If it returns a true
            value, the job ends with `stopped_by` "callback".
        distributed: Whether the ranks of torch's default process group share the work of a run, a
            scan or VMC. Every rank must make the same call.
    """

    max_time: float | None = None
    seed: int = 0
    device: str | torch.device = "cpu"
    out: str | os.PathLike[str] | None = None
    resume: bool = False
    overwrite: bool = False
    checkpoint_every: float = 30.0
    progress: bool = False
    callback: Callable[[Any], object] | None = None
    distributed: bool = False
    given: frozenset[str] = frozenset()  # the names that the caller has set

    KEPT: ClassVar[tuple[str, ...]] = ("seed",)  # those that define the job
    REFUSED: ClassVar[tuple[str, ...]] = ()  # inherited ones that this kind of job cannot obey

    @classmethod
    def names(cls) -> set[str]:
        """The keywords."""
        return {x.name for x in fields(cls)} - {"given", *cls.REFUSED}

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """The options that a caller gives. None stands for one that is left out."""
        if unknown := keywords.keys() - cls.names():
            raise UnknownOption(
                f"{min(unknown)} is no option here. These are: {', '.join(sorted(cls.names()))}."
            )
        given = {name: value for name, value in keywords.items() if value is not None}
        return cls(given=frozenset(given), **given)

    def __post_init__(self) -> None:
        self.require_at_least(0, "max_time", "checkpoint_every")
        self.require_at_least(0, "seed", whole=True)
        if self.resume and self.overwrite:
            raise InputError(
                f"{option('resume', True)} cannot go with {option('overwrite', True)}. Choose one."
            )
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"The callback must be a function of one step, not {self.callback!r}.")

    def require_at_least(self, least: int, *names: str, whole: bool = False) -> None:
        """Refuse these options if they are set, and smaller or not finite."""
        for name in names:
            value = getattr(self, name)
            if value is None or (
                least <= value < 2**62 and (hasattr(value, "__index__") or not whole)
            ):
                continue
            kind = "a whole number" if whole else "finite"
            size = f"at least {least}" if least else "not negative"
            raise InputError(f"{option(name)} must be {kind} and {size}, not {value!r}.")

    def require_positive(self, *names: str) -> None:
        """Refuse these options if they are set, and not positive and finite."""
        for name in names:
            value = getattr(self, name)
            if value is not None and not 0 < value < 2**62:
                raise InputError(f"{option(name)} must be positive and finite, not {value!r}.")

    def values(self, *names: str) -> dict[str, Any]:
        """These options as a checkpoint can hold them, or else those that define the job."""
        own = {name: getattr(self, name) for name in names or self.KEPT}
        return dict(json.loads(json.dumps(own, default=lambda numpy_number: numpy_number.item())))

    def resuming(self, stored: Mapping[str, Any]) -> Self:
        """The options with those of a stored job, which none that was given may contradict."""
        for name, value in self.values().items():
            if name in self.given and stored.get(name, value) != value:
                own = f"no {name}" if stored[name] is None else f"{name} {stored[name]!r}"
                raise InputError(
                    f"The job in {self.out} has {own}, not {value!r}. Leave out "
                    f"{option(name)}, or choose another {option('out')}."
                )
        return replace(self, **stored)
