"""How a run begins: from its checkpoint, or from a start, and alike on every rank."""

import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import torch

from nosd_torch.ansatz.edit import rotated
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.compare import orbital_map, same_physics
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.hamiltonian.record import from_record, to_record
from nosd_torch.kernels.workers import agree, rank_and_size
from nosd_torch.run.result import Result
from nosd_torch.run.store import Checkpoint, read_checkpoint
from nosd_torch.strategy.candidates import Trial
from nosd_torch.strategy.constants import TRIAL_SHARE
from nosd_torch.strategy.doubts import HigherSpin
from nosd_torch.strategy.options import Effort, Problem
from nosd_torch.strategy.sector_search import choose_sector
from nosd_torch.strategy.starts import first, resized
from nosd_torch.strategy.task import Task

Start = Result | SlaterSum | Sequence[SlaterSum] | None


class Opening(NamedTuple):
    """A task, its working states so far, and the result that it goes on from."""

    task: Task
    parts: list[SlaterSum]
    earlier: Result | None = None
    starts: Sequence[SlaterSum] = ()  # the user's, one for each root
    trials: Sequence[Trial] = ()
    higher: HigherSpin | None = None
    choices: Sequence[str] = ()


def _matching(path: Path, ham: Hamiltonian, problem: Problem) -> Checkpoint:
    checkpoint = read_checkpoint(path)
    if not same_physics(checkpoint.result.hamiltonian, ham):
        raise InputError(
            f"The run in {path} belongs to another Hamiltonian. Resume with its geometry, basis, "
            "charge, spin and frozen core, or choose another --out."
        )
    stored, default = asdict(checkpoint.problem), asdict(Problem())
    for name, value in asdict(problem).items():
        if value not in (stored[name], default[name]):
            raise InputError(
                f"The run in {path} has {name} {stored[name]!r}, not {value!r}. Leave that option "
                "out, or choose another --out."
            )
    return checkpoint


def _on_all_ranks(parts: list[SlaterSum], device: torch.device) -> list[SlaterSum]:
    if rank_and_size()[1] == 1:
        return parts
    records = agree([{k: v.cpu() for k, v in x.state_dict().items()} for x in parts])
    return [SlaterSum.from_state_dict(x).to(device) for x in records]


def resumed(
    path: Path, ham: Hamiltonian, problem: Problem, effort: Effort, device: torch.device
) -> Opening:
    """Go on with a stored run, over its own orbitals."""
    checkpoint = _matching(path, ham, problem)
    effort, held = (
        replace(effort, n_dets=effort.n_dets or checkpoint.n_dets),
        checkpoint.parts[-1].n_dets,
    )
    if (effort.n_dets or held) < held:
        raise InputError(
            f"The run in {path} has {held} determinants, and resuming with fewer would lose "
            "them. Use --start with a new --out."
        )
    task = Task(checkpoint.result.hamiltonian, checkpoint.problem, effort, device)
    parts = [task.convert(x) for x in checkpoint.parts]
    parts[-1] = resized(task, parts[-1], parts[:-1])
    return Opening(
        task, _on_all_ranks(parts, device), checkpoint.result, trials=checkpoint.result.trials
    )


def begun(
    start: Start, ham: Hamiltonian, problem: Problem, effort: Effort, device: torch.device
) -> Opening:
    """Begin a new run."""
    if rank_and_size()[1] > 1:  # each rank's own SCF may have other phases
        ham = from_record(agree(to_record(ham)))
    if isinstance(start, Result):
        start = over_orbitals_of(ham, start).states
    starts = [start] if isinstance(start, SlaterSum) else start or []
    until = time.monotonic() + TRIAL_SHARE * effort.time_limit
    choice = choose_sector(
        Task(ham, problem, effort, device),
        [psi.projector for psi in starts[:1]],
        lambda: agree(time.monotonic() > until),
    )
    parts = _on_all_ranks([first(choice, starts)], device)
    return Opening(choice.task, parts, None, starts, choice.trials, choice.higher, choice.notes)


def over_orbitals_of(ham: Hamiltonian, result: Result) -> Result:
    """A result with its states carried over to another Hamiltonian's orbitals."""
    if result.hamiltonian is ham:
        return result
    matrix = orbital_map(result.hamiltonian, ham)
    return replace(result, hamiltonian=ham, states=[rotated(x, matrix) for x in result.states])
