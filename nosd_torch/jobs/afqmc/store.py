"""What an AFQMC run keeps in its folder. docs/formats.md describes the files."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.folder import Layout
from nosd_torch.driver.records import reading
from nosd_torch.errors import InputError, option
from nosd_torch.jobs.afqmc.blocking import Blocked, blocked
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.record import from_record

FOLDER = "afqmc"  # within the folder of the run that gives the trial
LAYOUT = Layout("AFQMC run", "afqmc.pt", "afqmc_hamiltonian.pt", "afqmc.json")

BLOCK_TIME = 0.2
"""The imaginary time between two measurements of the energy, in atomic units."""

_LEAST_EQUILIBRATION = 10  # blocks
_FEWEST_WALKERS = 8
_LONGEST_TIMESTEP = 0.1


@dataclass(frozen=True)
class Plan:
    """What an AFQMC run does. A resumed run keeps it. The fields are keywords of `run_afqmc`."""

    root: int = 0
    walkers: int = 128
    timestep: float = 0.01
    max_dets: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in {"walkers": _FEWEST_WALKERS, "seed": 0}.items():
            value = getattr(self, name)
            if not (isinstance(value, int) and least <= value < 2**31):
                raise InputError(
                    f"{option(name)} must be a whole number, {least} or more, not {value!r}."
                )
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
class Progress:
    """Where an AFQMC run stands.

    Attributes:
        ham: The Hamiltonian of the trial. The frozen orbitals are the first of its core.
        trial: The state, within the plan's size.
        energies: The energy of each block so far, with those of the equilibration.
    """

    plan: Plan
    ham: Hamiltonian
    trial: SlaterSum
    trial_energy: float
    walkers: WalkerState | None = None
    energies: list[float] = field(default_factory=list)
    seconds: float = 0.0

    def estimate(self) -> Blocked | None:
        """The energy so far, or None while there are too few blocks."""
        found = blocked(np.array(self.energies[_LEAST_EQUILIBRATION:]))
        return found and found._replace(n_discarded=found.n_discarded + _LEAST_EQUILIBRATION)

    def record(self) -> dict[str, Any]:
        """The checkpoint as tensors and plain values. The Hamiltonian is stored apart."""
        return {
            "plan": asdict(self.plan),
            "trial": {name: x.cpu() for name, x in self.trial.state_dict().items()},
            "trial_energy": self.trial_energy,
            "walkers": self.walkers and self.walkers._asdict(),
            "energies": torch.tensor(self.energies, dtype=torch.float64, device="cpu"),
            "seconds": self.seconds,
        }


def read(folder: Path) -> Progress:
    """The checkpoint in a folder."""
    with reading(folder / LAYOUT.checkpoint) as record:
        with reading(folder / LAYOUT.hamiltonian) as stored:
            ham = from_record(stored)
        return Progress(
            Plan(**record["plan"]),
            ham,
            SlaterSum.from_state_dict(record["trial"]),
            record["trial_energy"],
            record["walkers"] and WalkerState(**record["walkers"]),
            record["energies"].tolist(),
            record["seconds"],
        )
