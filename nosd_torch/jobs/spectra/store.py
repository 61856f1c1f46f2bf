"""The folder of a spectrum: the request, the states of a checkpoint, and a run for each level."""

from dataclasses import asdict, dataclass, replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.folder import Layout
from nosd_torch.driver.records import reading
from nosd_torch.jobs.spectra.result import Spectrum
from nosd_torch.jobs.spectra.sector import Root
from nosd_torch.observables.full_irrep import Name
from nosd_torch.solver.run.store import LAYOUT as RUN_LAYOUT
from nosd_torch.solver.run.store import result_fields, result_from_fields, store_as_run
from nosd_torch.solver.strategy.task import Task

LAYOUT = Layout("spectrum", "spectrum.pt", "spectrum_hamiltonian.pt", "spectrum.json")


@dataclass(frozen=True)
class Wanted:
    """What is asked for. A resumed run keeps it. The fields are arguments of `spectrum`."""

    singlets: int | None = None
    doublets: int | None = None
    triplets: int | None = None
    quartets: int | None = None
    quintets: int | None = None
    sextets: int | None = None
    spin_ladder: bool = False
    max_spin: float | None = None
    casscf: bool = False

    def counts(self) -> dict[int, int]:
        """The number of levels above the ground state, for each multiplicity that was named."""
        named = list(asdict(self).values())[:6]
        return {k: number for k, number in enumerate(named, 1) if number is not None}


def stored_request(folder: Path) -> tuple[bool, float, bool]:
    """Whether a stored spectrum is a ladder, its accuracy, and whether it asked for NEVPT2."""
    with reading(folder / LAYOUT.checkpoint) as record:
        return record["wanted"]["spin_ladder"], record["accuracy"], record["nevpt2"]


def _remove_runs_from(folder: Path, first: int) -> None:
    """Remove the states of an earlier, longer table. Other files in their folders stay."""
    for path in takewhile(Path.is_dir, (folder / f"state-{k}" for k in count(first))):
        for name in (RUN_LAYOUT.checkpoint, RUN_LAYOUT.hamiltonian, RUN_LAYOUT.summary):
            (path / name).unlink(missing_ok=True)
        if not any(path.iterdir()):
            path.rmdir()


def store_levels(folder: Path, found: Spectrum) -> None:
    """Store each level as a run of its own."""
    for number, state in enumerate(found.states):
        store_as_run(state.result, folder / f"state-{number}")
    _remove_runs_from(folder, len(found.states))


def root_fields(root: Root) -> dict[str, Any]:
    """A root as a checkpoint holds it."""
    working = {name: x.cpu() for name, x in root.psi.state_dict().items()}
    return result_fields(root.result) | {"working": working, "name": list(root.name)}


def root_from_fields(fields: dict[str, Any], task: Task) -> Root:
    """The inverse of `root_fields`, on the task's device and without any NEVPT2 correction."""
    result = result_from_fields(fields, task.ham)
    result = replace(result, states=[result.state.to(task.device)], nevpt2s=[])
    psi = SlaterSum.from_state_dict(fields["working"]).to(task.device)
    return Root(psi, result, Name(*fields["name"]))
