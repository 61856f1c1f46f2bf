"""A run's folder: its lock, its Hamiltonian and its checkpoint. docs/formats.md has the format."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import filelock
import torch

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.records import reading, write_record
from nosd_torch.errors import InputError, warn
from nosd_torch.files import replacing
from nosd_torch.hamiltonian.record import from_record, to_record
from nosd_torch.observables.variance import Extrapolation
from nosd_torch.run.result import Result, Step
from nosd_torch.strategy.candidates import Trial
from nosd_torch.strategy.estimate import Point
from nosd_torch.strategy.options import Problem

_STATE, _HAMILTONIAN, _SUMMARY, _EVENTS = (
    "state.pt",
    "hamiltonian.pt",
    "summary.json",
    "tensorboard",
)
_ADDED_IN_FORMAT_2: dict[str, Any] = {
    "trials": [],
    "points": [],
    "extrapolations": [],
    "fell_short": False,
    "choices": [],
}


@dataclass(frozen=True)
class Checkpoint:
    """A result, with what a resumed run needs."""

    result: Result
    problem: Problem
    parts: list[SlaterSum]  # one for each root begun, before the roots are mixed
    n_dets: int | None  # the size asked for


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a folder, or the folder of its state file."""
    folder = path.parent if path.name == _STATE else path
    with reading(folder / _STATE) as stored_state:
        record = _ADDED_IN_FORMAT_2 | stored_state
        with reading(folder / _HAMILTONIAN) as stored:
            ham = from_record(stored)
        states, parts = (
            [SlaterSum.from_state_dict(x) for x in record[key]] for key in ("states", "parts")
        )
        history = [Step(t, e, int(n), int(root)) for t, e, n, root in record["history"].tolist()]
        result = Result(
            ham,
            states,
            record["energies"],
            record["spin_squares"],
            record["seconds"],
            record["stopped_by"],
            history,
            [Trial(*row) for row in record["trials"]],
            [[Point(*row) for row in rows] for rows in record["points"]],
            [row and Extrapolation(*row) for row in record["extrapolations"]],
            record["fell_short"],
            list(record["choices"]),
        )
        return Checkpoint(result, Problem(**record["problem"]), parts or states, record["n_dets"])


def load(path: str | os.PathLike[str]) -> Result:
    """Open a stored run, finished or not. No pickled code is run. The states are on the CPU."""
    return read_checkpoint(Path(path)).result


def locked(path: Path) -> filelock.BaseFileLock:
    """Make a folder and lock it. The system releases the lock however the process ends."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(path / ".lock", blocking=False)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is using {path}. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {path}: {error.strerror}. Choose another --out."
        ) from None
    return lock


class Folder:
    """The one writer of a run's folder."""

    def __init__(self, path: Path, *, resume: bool, overwrite: bool) -> None:
        self.path, self.events = path, path / _EVENTS
        self._lock = locked(path)
        self.holds_run = (path / _STATE).exists()
        self._has_hamiltonian = self.holds_run and resume
        if resume and not self.holds_run:
            warn(f"There is no checkpoint in {path}, so the run starts from the beginning.")
        if (self.holds_run or (path / _SUMMARY).exists()) and not (resume or overwrite):
            self.close()
            raise InputError(
                f"{path} already holds a run. Pass --resume to go on, --overwrite to replace it, "
                "or another --out."
            )

    def save(self, checkpoint: Checkpoint) -> None:
        """Replace the checkpoint in one move. Until the first save, an older run stays whole."""
        result = checkpoint.result
        if not self._has_hamiltonian:
            (self.path / _STATE).unlink(missing_ok=True)
            for log in self.events.glob("events.out.tfevents.*") if self.holds_run else ():
                log.unlink()
            write_record(self.path / _HAMILTONIAN, to_record(result.hamiltonian))
            self._has_hamiltonian = True

        def tensors(states: list[SlaterSum]) -> list[dict[str, torch.Tensor]]:
            return [{name: x.cpu() for name, x in state.state_dict().items()} for state in states]

        record = {
            "states": tensors(result.states),
            "parts": tensors(checkpoint.parts) if len(checkpoint.parts) > 1 else [],
            "energies": result.energies,
            "spin_squares": result.spin_squares,
            "seconds": result.seconds,
            "stopped_by": result.stopped_by,
            "trials": [list(trial) for trial in result.trials],
            "points": [[list(point) for point in points] for points in result.points],
            "extrapolations": [x and list(x) for x in result.extrapolations],
            "fell_short": result.fell_short,
            "choices": result.choices,
            "history": torch.tensor(result.history, dtype=torch.float64, device="cpu"),
            **json.loads(
                json.dumps(
                    {"problem": asdict(checkpoint.problem), "n_dets": checkpoint.n_dets},
                    default=lambda x: x.item(),
                )
            ),
        }
        write_record(self.path / _STATE, record)
        with replacing(self.path / _SUMMARY) as temporary:
            temporary.write_text(json.dumps(result.summary(), indent=2) + "\n")

    def close(self) -> None:
        """Release the folder."""
        self._lock.release()
