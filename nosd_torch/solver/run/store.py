"""A run's checkpoint, and the migration of older ones. docs/formats.md describes the format."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.layouts import RUN
from nosd_torch.driver.records import Files, json_file, reading, record_file, tensors_of
from nosd_torch.errors import InputError
from nosd_torch.solver.policies.extrapolation import EnergyEstimate, Point
from nosd_torch.solver.run.finishing import Finishing
from nosd_torch.solver.run.result import Result, Step
from nosd_torch.solver.strategy.candidates import CandidateSummary
from nosd_torch.solver.strategy.journal import Entry
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.record import from_record, to_record

_PLAIN_FIELDS = ("n_dets", "start", "penalty", "sector_is_settled", "race")
# The values of the keys that an earlier format lacks. States and Hamiltonians migrate themselves.
_ADDED: dict[str, Any] = {
    "trials": [], "points": [], "extrapolations": [], "fell_short": False, "choices": [],  # in 2
    "decisions": [], "time_spent": {}, "sector_is_settled": True,  # in 3
    "nevpt2s": [], "orbitals_converged": None, "optimised_hamiltonian": None, "forces": None,  # 4
    "below": [], "is_stationary": None, "start": None, "penalty": 0.0, "finishing": None,  # in 5
    "survey": {}, "race": None, "projects_late": False,  # in 5
}  # fmt: skip


@dataclass(frozen=True)
class Checkpoint:
    """A result, with what a resumed run needs."""

    result: Result
    options: dict[str, Any]  # those that define the run
    unmixed_roots: list[SlaterSum]  # one state for each root begun, as it was optimised
    first_hamiltonian: Hamiltonian  # the result's, unless CASSCF has changed the orbitals
    n_dets: int | None = None  # the size asked for
    start: str | None = None  # the fingerprint of the user's starting states, if it is known
    penalty: float = 0.0  # a spin penalty that the sector search has chosen
    sector_is_settled: bool = True  # false if the run was stopped within its sector search
    finishing: Finishing | None = None
    race: list[list[Any]] | None = None  # the record of the rival arrangements

    @classmethod
    def of(cls, result: Result) -> "Checkpoint":
        """Another job's result as a run, which can be inspected, exported and sampled."""
        return cls(result, {"roots": len(result.states)}, result.states, result.hamiltonian)


def result_from_fields(record: dict[str, Any], ham: Hamiltonian) -> Result:
    """The inverse of `result_fields`."""
    record = _ADDED | record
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
        extrapolations=[row and EnergyEstimate(*row) for row in record["extrapolations"]],
        fell_short=record["fell_short"],
        choices=list(record["choices"]),
        decisions=[Entry(*row) for row in record["decisions"]],
        time_spent=dict(record["time_spent"]),
        nevpt2s=list(record["nevpt2s"]),
        forces=record["forces"],
        below=[SlaterSum.from_state_dict(x) for x in record["below"]],
        is_stationary=record["is_stationary"],
        orbitals_converged=record["orbitals_converged"],
        projects_late=record["projects_late"],
        survey=dict(record["survey"]),
    )


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a folder, or the folder of its state file."""
    folder = path.parent if path.name == RUN.checkpoint else path
    with reading(folder / RUN.checkpoint) as stored_state:
        record = _ADDED | stored_state
        with reading(folder / RUN.source) as stored_hamiltonian:
            first = from_record(stored_hamiltonian)
        if (
            abs(record.get("reference_energy", first.reference_energy) - first.reference_energy)
            > 1e-8
        ):
            raise InputError(
                f"{RUN.checkpoint} and {RUN.source} in {folder} belong to different runs."
            )
        optimised = record["optimised_hamiltonian"]
        result = result_from_fields(record, first if optimised is None else from_record(optimised))
        unmixed_roots = [SlaterSum.from_state_dict(x) for x in record["parts"]]
        return Checkpoint(
            result,
            {"casscf": False} | record["problem"],
            unmixed_roots or result.states,
            first,
            **{name: record[name] for name in _PLAIN_FIELDS},
            finishing=record["finishing"] and Finishing.from_record(record["finishing"]),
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


def _tensors(states: list[SlaterSum]) -> list[dict[str, torch.Tensor]]:
    return list(map(tensors_of, states))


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
        "is_stationary": result.is_stationary,
        "below": _tensors(result.below),
        "projects_late": result.projects_late,
        "survey": result.survey,
    }


def result_record(result: Result) -> dict[str, Any]:
    """A result with its Hamiltonian, for the checkpoint of another job."""
    return result_fields(result) | {"hamiltonian": to_record(result.hamiltonian)}


def result_from_record(record: dict[str, Any]) -> Result:
    """The inverse of `result_record`."""
    return result_from_fields(record, from_record(record["hamiltonian"]))


def _record(checkpoint: Checkpoint) -> dict[str, Any]:
    ham = checkpoint.result.hamiltonian
    return result_fields(checkpoint.result) | {
        **{name: getattr(checkpoint, name) for name in _PLAIN_FIELDS},
        "reference_energy": float(checkpoint.first_hamiltonian.reference_energy),
        "problem": checkpoint.options,
        "parts": _tensors(checkpoint.unmixed_roots) if len(checkpoint.unmixed_roots) > 1 else [],
        "finishing": checkpoint.finishing and checkpoint.finishing.record(),
        "optimised_hamiltonian": to_record(ham) if checkpoint.options.get("casscf") else None,
    }


def run_files(checkpoint: Checkpoint, *, keeps_hamiltonian: bool = False) -> Files:
    """The files of a run. A job that `keeps_hamiltonian` from save to save writes it only once."""
    first = checkpoint.first_hamiltonian
    return {
        RUN.checkpoint: record_file(lambda: _record(checkpoint)),
        RUN.source: record_file(lambda: to_record(first), is_constant=keeps_hamiltonian),
        RUN.summary: json_file(checkpoint.result.summary),
    }
