"""The options of an AFQMC run, and what it keeps in its folder."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.records import tensors_of
from nosd_torch.errors import InputError, option
from nosd_torch.jobs.afqmc.blocking import Blocked, blocked
from nosd_torch.jobs.monte_carlo import MonteCarloOptions

BLOCK_TIME = 0.2
"""The imaginary time between two measurements of the energy, in atomic units."""

_LEAST_EQUILIBRATION = 10  # blocks
_FEWEST_WALKERS = 8
_LONGEST_TIMESTEP = 0.1


@dataclass(frozen=True, kw_only=True)
class AfqmcOptions(MonteCarloOptions):
    """The keywords of `run_afqmc`, which describes them."""

    walkers: int = 128
    timestep: float = 0.01
    blocks: int | None = None

    KEPT: ClassVar[tuple[str, ...]] = (*MonteCarloOptions.KEPT, "timestep")
    REFUSED: ClassVar[tuple[str, ...]] = ("distributed",)
    COUNT: ClassVar[str] = "blocks"
    FOLDER: ClassVar[str] = "afqmc"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_at_least(_FEWEST_WALKERS, "walkers", whole=True)
        if not 0 < self.timestep <= _LONGEST_TIMESTEP:
            raise InputError(
                f"{option('timestep')} must be positive and at most {_LONGEST_TIMESTEP}, not "
                f"{self.timestep}."
            )

    @property
    def steps_in_block(self) -> int:
        """The time steps between two measurements."""
        return math.ceil(round(BLOCK_TIME / self.timestep, 6))


class WalkerState(NamedTuple):
    """The walkers of all ranks, and the energy that keeps their weights near one."""

    up: Tensor  # (W, M, n_up)
    down: Tensor  # (W, M, n_down)
    weights: Tensor  # (W,)
    hybrid_energies: Tensor  # (W,)
    shift: float
    hybrid_means: tuple[float, ...] = ()  # one for each step that the unfinished block has taken


@dataclass
class AfqmcState:
    """Where an AFQMC run stands.

    Attributes:
        trial: The state, cut down to its size.
        energies: The energy of each block so far, with those of the equilibration.
    """

    trial: SlaterSum
    trial_energy: float
    walkers: WalkerState | None = None
    energies: list[float] = field(default_factory=list)

    def estimate(self) -> Blocked | None:
        """The energy so far, or None while there are too few blocks."""
        found = blocked(np.array(self.energies[_LEAST_EQUILIBRATION:]))
        return found and found._replace(n_discarded=found.n_discarded + _LEAST_EQUILIBRATION)

    def record(self) -> dict[str, Any]:
        """The checkpoint as tensors and plain values. The Hamiltonian is stored apart."""
        return {
            "trial": tensors_of(self.trial),
            "trial_energy": self.trial_energy,
            "walkers": self.walkers and self.walkers._asdict(),
            "energies": torch.tensor(self.energies, dtype=torch.float64, device="cpu"),
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "AfqmcState":
        """The inverse of `record`."""
        return cls(
            SlaterSum.from_state_dict(record["trial"]),
            record["trial_energy"],
            record["walkers"] and WalkerState(**record["walkers"]),
            record["energies"].tolist(),
        )
