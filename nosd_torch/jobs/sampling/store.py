"""What a VMC run keeps in its folder. docs/formats.md describes the files."""

import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.folder import Layout
from nosd_torch.driver.records import reading
from nosd_torch.errors import InputError
from nosd_torch.jobs.sampling.settings import Plan
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.record import from_record
from nosd_torch.vmc.real_space.jastrow import Jastrow
from nosd_torch.vmc.statistics import Estimate, Tally

FOLDER = "vmc"  # within the folder of the run that is sampled
LAYOUT = Layout(
    job="VMC run", checkpoint="vmc.pt", hamiltonian="vmc_hamiltonian.pt", summary="vmc.json"
)


@dataclass
class Progress:
    """Where a VMC run stands. Positions and sums are those of all ranks together."""

    plan: Plan
    ham: Hamiltonian
    wavefunction: Jastrow
    bare_energy: float  # the analytic energy of the determinants that the run began with
    bare_sampled: Estimate | None = None  # their sampled energy, once the sampler is checked
    positions: Tensor | None = None  # (walkers, n, 3), once the walkers are in equilibrium
    trained: int = 0  # training steps
    tally: Tally | None = None  # the samples of the trained wavefunction
    seconds: float = 0.0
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
            "plan": asdict(self.plan),
            "wavefunction": {k: x.cpu() for k, x in self.wavefunction.state_dict().items()},
            "bare_energy": self.bare_energy,
            "bare_sampled": None if self.bare_sampled is None else list(self.bare_sampled),
            "positions": None if self.positions is None else self.positions.cpu(),
            "trained": self.trained,
            "tally": None if tally is None else [tally.samples, tally.origin, tally.sums.cpu()],
            "seconds": self.seconds,
            "below": [{k: x.cpu() for k, x in psi.state_dict().items()} for psi in self.below],
        }


def read(folder: Path) -> Progress:
    """The checkpoint in a folder."""
    with reading(folder / LAYOUT.checkpoint) as record:
        with reading(folder / LAYOUT.hamiltonian) as stored:
            ham = from_record(stored)
        tensors = record["wavefunction"]
        prefix = "slater.psi."
        psi = SlaterSum.from_state_dict(
            {k.removeprefix(prefix): x for k, x in tensors.items() if k.startswith(prefix)}
        )
        wavefunction = Jastrow(psi, ham, three_body=True)
        wavefunction.load_state_dict(tensors)
        bare_sampled = record.get("bare_sampled")  # format 2 has none
        return Progress(
            plan=Plan(**record["plan"]),
            ham=ham,
            wavefunction=wavefunction,
            bare_energy=record["bare_energy"],
            bare_sampled=None if bare_sampled is None else Estimate(*bare_sampled),
            positions=record["positions"],
            trained=record["trained"],
            tally=None if record["tally"] is None else Tally(*record["tally"]),
            seconds=record["seconds"],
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
    for folder in (Path(path), Path(path, FOLDER)):
        if (folder / LAYOUT.checkpoint).exists():
            return read(folder).wavefunction
    raise InputError(
        f"There is no trained wavefunction in {path}. Train one with nosd vmc or run_vmc first."
    )
