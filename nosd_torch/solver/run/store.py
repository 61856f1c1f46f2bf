"""A run's checkpoint, and the migration of older ones. docs/formats.md describes the format."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.folder import Folder, Layout
from nosd_torch.driver.records import reading
from nosd_torch.solver.policies.extrapolation import Estimate, Point
from nosd_torch.solver.run.result import Result, Step
from nosd_torch.solver.strategy.candidates import CandidateSummary
from nosd_torch.solver.strategy.journal import Entry
from nosd_torch.solver.strategy.options import KEPT, Options
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.record import from_record, to_record

LAYOUT = Layout("run", "state.pt", "hamiltonian.pt", "summary.json")

_ADDED_IN_FORMAT_2: dict[str, Any] = {
    "trials": [], "points": [], "extrapolations": [], "fell_short": False, "choices": [],
}  # fmt: skip
_ADDED_IN_FORMAT_3: dict[str, Any] = {"decisions": [], "time_spent": {}, "sector_is_settled": True}
_ADDED_IN_FORMAT_4: dict[str, Any] = {
    "nevpt2s": [], "orbitals_converged": None, "optimised_hamiltonian": None, "forces": None,
}  # fmt: skip


@dataclass(frozen=True)
class Checkpoint:
    """A result, with what a resumed run needs."""

    result: Result
    options: Options
    unmixed_roots: list[SlaterSum]  # one state for each root begun, as it was optimised
    n_dets: int | None  # the size asked for
    sector_is_settled: bool  # false if the run was stopped within its sector search
    first_hamiltonian: Hamiltonian  # the result's, unless CASSCF has changed the orbitals


def _migrated(record: dict[str, Any]) -> dict[str, Any]:
    """A record of any released format in today's. States and Hamiltonians migrate themselves."""
    return _ADDED_IN_FORMAT_2 | _ADDED_IN_FORMAT_3 | _ADDED_IN_FORMAT_4 | record


def result_from_fields(record: dict[str, Any], ham: Hamiltonian) -> Result:
    """The inverse of `result_fields`."""
    return Result(
        hamiltonian=ham,
        states=[SlaterSum.from_state_dict(x) for x in record["states"]],
        energies=record["energies"],
        spin_squares=record["spin_squares"],
        seconds=record["seconds"],
        stopped_by=record["stopped_by"],
        history=[Step(t, e, int(n), int(root)) for t, e, n, root in record["history"].tolist()],
        trials=[CandidateSummary(*row) for row in record["trials"]],
        points=[[Point(*row) for row in rows] for rows in record["points"]],
        extrapolations=[row and Estimate(*row) for row in record["extrapolations"]],
        fell_short=record["fell_short"],
        choices=list(record["choices"]),
        decisions=[Entry(*row) for row in record["decisions"]],
        time_spent=dict(record["time_spent"]),
        nevpt2s=list(record["nevpt2s"]),
        forces=record["forces"],
        below=[SlaterSum.from_state_dict(x) for x in record.get("below", [])],
        orbitals_converged=record["orbitals_converged"],
    )


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a folder, or the folder of its state file."""
    folder = path.parent if path.name == LAYOUT.checkpoint else path
    with reading(folder / LAYOUT.checkpoint) as stored_state:
        record = _migrated(stored_state)
        with reading(folder / LAYOUT.hamiltonian) as stored_hamiltonian:
            first = from_record(stored_hamiltonian)
        optimised = record["optimised_hamiltonian"]
        result = result_from_fields(record, first if optimised is None else from_record(optimised))
        unmixed_roots = [SlaterSum.from_state_dict(x) for x in record["parts"]]
        return Checkpoint(
            result,
            Options(**record["problem"]),
            unmixed_roots or result.states,
            record["n_dets"],
            record["sector_is_settled"],
            first,
        )


def load(path: str | os.PathLike[str]) -> Result:
    """Open a stored run, finished or not. No pickled code is run.

    Args:
        path: The folder that the run was given as `out`.

    Returns:
        The result as of the last checkpoint, with its states on the CPU.

    Examples:
        >>> stored = nosd.solve(ham, 2, steps=3, out="h2")
        >>> nosd.load("h2").energy == stored.energy
        True
    """
    return read_checkpoint(Path(path)).result


def _tensors(states: list[SlaterSum]) -> list[dict[str, Tensor]]:
    return [{name: x.cpu() for name, x in state.state_dict().items()} for state in states]


def result_fields(result: Result) -> dict[str, Any]:
    """A result without its Hamiltonian, as tensors and plain values."""
    return {
        "states": _tensors(result.states),
        "energies": result.energies,
        "spin_squares": result.spin_squares,
        "seconds": result.seconds,
        "stopped_by": result.stopped_by,
        "history": torch.tensor(result.history, dtype=torch.float64, device="cpu"),
        "trials": [list(candidate) for candidate in result.trials],
        "points": [[list(point) for point in points] for points in result.points],
        "extrapolations": [x and list(x) for x in result.extrapolations],
        "fell_short": result.fell_short,
        "choices": result.choices,
        "decisions": [list(entry) for entry in result.decisions],
        "time_spent": result.time_spent,
        "nevpt2s": result.nevpt2s,
        "orbitals_converged": result.orbitals_converged,
        "forces": result.forces,
        "below": _tensors(result.below),
    }


def result_record(result: Result) -> dict[str, Any]:
    """A result with its Hamiltonian, for the checkpoint of another job."""
    return result_fields(result) | {"hamiltonian": to_record(result.hamiltonian)}


def result_from_record(record: dict[str, Any]) -> Result:
    """The inverse of `result_record`."""
    return result_from_fields(record, from_record(record["hamiltonian"]))


def _record(checkpoint: Checkpoint) -> dict[str, Any]:
    settings = {
        "problem": {x: getattr(checkpoint.options, x) for x in KEPT},
        "n_dets": checkpoint.n_dets,
    }
    ham = checkpoint.result.hamiltonian
    return result_fields(checkpoint.result) | {
        "parts": _tensors(checkpoint.unmixed_roots) if len(checkpoint.unmixed_roots) > 1 else [],
        "sector_is_settled": checkpoint.sector_is_settled,
        # The orbitals stand in one file with the states, so that the two are replaced together.
        "optimised_hamiltonian": to_record(ham) if checkpoint.options.casscf else None,
        # The user's settings may be NumPy numbers, which a safe load would refuse.
        **json.loads(json.dumps(settings, default=lambda number: number.item())),
    }


def save(folder: Folder, checkpoint: Checkpoint) -> None:
    """Replace the folder's checkpoint. All ranks must call this together."""
    folder.save(
        lambda: _record(checkpoint),
        lambda: to_record(checkpoint.first_hamiltonian),
        checkpoint.result.summary,
    )


def store_as_run(result: Result, path: Path) -> None:
    """Write another job's result as a run, which can be inspected, exported and sampled.

    The caller must hold the lock of `path` or of a folder around it.
    """
    options = Options(roots=len(result.states))
    checkpoint = Checkpoint(result, options, result.states, None, True, result.hamiltonian)
    with Folder(path, LAYOUT, resume=False, overwrite=True, locks=False) as folder:
        save(folder, checkpoint)
