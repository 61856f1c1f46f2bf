"""The options of a VMC run, and what it keeps in its folder."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.layouts import VMC
from nosd_torch.driver.records import reading, tensors_of
from nosd_torch.errors import InputError
from nosd_torch.jobs.monte_carlo import MonteCarloOptions
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.record import from_record
from nosd_torch.vmc.real_space.jastrow import Jastrow
from nosd_torch.vmc.statistics import Estimate, Tally

_FEWEST_WALKERS = 16  # the error bar comes from the spread between them


@dataclass(frozen=True, kw_only=True)
class VmcOptions(MonteCarloOptions):
    """The keywords of `run_vmc`, which describes them."""

    train_steps: int = 40
    joint_steps: int = 60
    samples: int | None = None

    KEPT: ClassVar[tuple[str, ...]] = (*MonteCarloOptions.KEPT, "train_steps", "joint_steps")
    COUNT: ClassVar[str] = "samples"
    FOLDER: ClassVar[str] = "vmc"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_at_least(_FEWEST_WALKERS, "walkers", whole=True)
        self.require_at_least(0, "train_steps", "joint_steps", whole=True)


@dataclass
class VmcState:
    """Where a VMC run stands. Positions and sums are those of all ranks together."""

    ham: Hamiltonian
    wavefunction: Jastrow
    bare_energy: float  # the analytic energy of the determinants that the run began with
    bare_sampled: Estimate | None = None  # their sampled energy, once the sampler is checked
    positions: Tensor | None = None  # (walkers, n, 3), once the walkers are in equilibrium
    trained: int = 0  # training steps
    tally: Tally | None = None  # the samples of the trained wavefunction
    below: list[SlaterSum] = field(default_factory=list)  # the lower states of the sector

    @property
    def samples(self) -> int:
        """The number of samples that each walker has given."""
        return 0 if self.tally is None else self.tally.samples

    @property
    def steps(self) -> int:
        """The number of training steps and samples together."""
        return self.trained + self.samples

    def record(self) -> dict[str, Any]:
        """The checkpoint as tensors and plain values. The Hamiltonian is stored apart."""
        tally = self.tally
        return {
            "wavefunction": tensors_of(self.wavefunction),
            "bare_energy": self.bare_energy,
            "bare_sampled": None if self.bare_sampled is None else list(self.bare_sampled),
            "positions": None if self.positions is None else self.positions.cpu(),
            "trained": self.trained,
            "tally": None if tally is None else [tally.samples, tally.origin, tally.sums.cpu()],
            "below": list(map(tensors_of, self.below)),
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], ham: Hamiltonian) -> "VmcState":
        """The inverse of `record`."""
        tensors = record["wavefunction"]
        prefix = "slater.psi."
        psi = SlaterSum.from_state_dict(
            {k.removeprefix(prefix): x for k, x in tensors.items() if k.startswith(prefix)}
        )
        wavefunction = Jastrow(psi, ham, three_body=True)
        wavefunction.load_state_dict(tensors)
        bare_sampled = record.get("bare_sampled")  # format 2 has none
        return cls(
            ham=ham,
            wavefunction=wavefunction,
            bare_energy=record["bare_energy"],
            bare_sampled=None if bare_sampled is None else Estimate(*bare_sampled),
            positions=record["positions"],
            trained=record["trained"],
            tally=None if record["tally"] is None else Tally(*record["tally"]),
            below=[SlaterSum.from_state_dict(x) for x in record.get("below", [])],
        )


def load_vmc(path: str | os.PathLike[str]) -> Jastrow:
    """Load the wavefunction that `nosd vmc` or `run_vmc` has trained.

    Args:
        path: The folder of the VMC run, or that of the run which it sampled.

    Returns:
        The determinants times their Jastrow factor, as a `vmc.Jastrow` module on the CPU.

    Examples:
        >>> _ = nosd.solve(ham, 1, steps=2, symmetry="none", out="h2")
        >>> _ = nosd.run_vmc("h2", walkers=16, train_steps=1, joint_steps=0, samples=1)
        >>> nosd.load_vmc("h2")(torch.randn(5, 2, 3)).shape
        torch.Size([5])
    """
    for folder in (Path(path), Path(path, VmcOptions.FOLDER)):
        if (folder / VMC.checkpoint).exists():
            with reading(folder / VMC.source) as ham, reading(folder / VMC.checkpoint) as record:
                return VmcState.from_record(record, from_record(ham)).wavefunction
    raise InputError(
        f"There is no trained wavefunction in {path}. Train one with nosd vmc or run_vmc first."
    )
