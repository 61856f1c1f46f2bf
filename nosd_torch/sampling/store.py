"""What a VMC run keeps in its folder. docs/formats.md has the format."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.files import replacing
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.hamiltonian.record import from_record, to_record
from nosd_torch.run.store import reading, write_record
from nosd_torch.vmc.real_space.jastrow import Jastrow
from nosd_torch.vmc.statistics import Tally

FOLDER, STATE = "vmc", "vmc.pt"
_HAMILTONIAN = "vmc_hamiltonian.pt"


@dataclass(frozen=True)
class Plan:
    """What a VMC run does. A resumed run keeps it. The fields are flags of `nosd vmc`."""

    root: int = 0
    walkers: int = 1000
    train_steps: int = 40
    joint_steps: int = 60
    max_dets: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in {"walkers": 16, "train_steps": 0, "joint_steps": 0, "seed": 0}.items():
            if not least <= (value := getattr(self, name)) < 2**31:
                raise InputError(
                    f"--{name.replace('_', '-')} must be {least} or more, not {value}."
                )


@dataclass
class Progress:
    """Where a VMC run stands. Positions and sums are those of all ranks."""

    plan: Plan
    ham: Hamiltonian
    wavefunction: Jastrow
    bare_energy: float  # of the determinants that it began with
    positions: Tensor | None = None
    trained: int = 0
    tally: Tally | None = None
    seconds: float = 0.0


def save(folder: Path, progress: Progress, summary: dict[str, Any], *, first: bool) -> None:
    """Replace the checkpoint in one move. The `first` of a run brings its own Hamiltonian."""
    if first:
        (folder / STATE).unlink(missing_ok=True)
        write_record(folder / _HAMILTONIAN, to_record(progress.ham))
    tally, positions = progress.tally, progress.positions
    record = {
        "plan": asdict(progress.plan),
        "wavefunction": {k: x.cpu() for k, x in progress.wavefunction.state_dict().items()},
        "positions": None if positions is None else positions.cpu(),
        "tally": tally and [tally.samples, tally.origin, tally.sums.cpu()],
        **{name: getattr(progress, name) for name in ("bare_energy", "trained", "seconds")},
    }
    write_record(folder / STATE, record)
    with replacing(folder / "vmc.json") as temporary:
        temporary.write_text(json.dumps(summary, indent=2) + "\n")


def read(folder: Path) -> Progress:
    """The checkpoint in a folder."""
    with reading(folder / STATE) as record:
        with reading(folder / _HAMILTONIAN) as stored:
            ham = from_record(stored)
        tensors, prefix = record["wavefunction"], "slater.psi."
        psi = SlaterSum.from_state_dict(
            {k.removeprefix(prefix): x for k, x in tensors.items() if k.startswith(prefix)}
        )
        wavefunction = Jastrow(psi, ham, three_body=True)
        wavefunction.load_state_dict(tensors)
        return Progress(
            Plan(**record["plan"]),
            ham,
            wavefunction,
            record["bare_energy"],
            record["positions"],
            record["trained"],
            record["tally"] and Tally(*record["tally"]),
            record["seconds"],
        )


def load_vmc(path: str | os.PathLike[str]) -> Jastrow:
    """The wavefunction that `nosd vmc` trained, on the CPU, from the run's folder or its --out."""
    folders = [x for x in (Path(path), Path(path, FOLDER)) if (x / STATE).exists()]
    if not folders:
        raise InputError(f"There is no trained wavefunction in {path}. Run nosd vmc on it first.")
    return read(folders[0]).wavefunction
