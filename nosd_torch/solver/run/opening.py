"""How a run begins: from its checkpoint, or from a start, and alike on every rank."""

import math
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from nosd_torch.ansatz.edit import rotated
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.folder import Folder
from nosd_torch.errors import InputError, option
from nosd_torch.kernels.workers import agree, rank_and_size
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.run.store import Checkpoint, read_checkpoint
from nosd_torch.solver.strategy.candidates import CandidateSummary
from nosd_torch.solver.strategy.doubts import HigherSpin
from nosd_torch.solver.strategy.journal import Journal
from nosd_torch.solver.strategy.options import KEPT, Options
from nosd_torch.solver.strategy.sector_search import SectorSearch
from nosd_torch.solver.strategy.starts import first_root, resized
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.hamiltonian.compare import orbital_map, same_physics
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.record import from_record, to_record

Start = Result | SlaterSum | Sequence[SlaterSum] | None


class Opening(NamedTuple):
    """A task, with the working states and the findings that its steps go on from."""

    task: Task
    roots: list[SlaterSum]  # one for each root begun
    earlier: Result | None = None  # of the checkpoint that is resumed
    starts: Sequence[SlaterSum] = ()  # the user's, one for each root
    candidates: Sequence[CandidateSummary] = ()
    higher_spin: HigherSpin | None = None
    sector_is_settled: bool = True


def matching_checkpoint(folder: Folder, ham: Hamiltonian, options: Options) -> Checkpoint:
    """The checkpoint in a folder, if it belongs to this Hamiltonian and this problem."""
    checkpoint = read_checkpoint(folder.path)
    stored = checkpoint.first_hamiltonian, checkpoint.result.hamiltonian
    if not any(same_physics(x, ham) for x in stored):
        raise InputError(
            f"The run in {folder.path} belongs to another Hamiltonian. Resume with its geometry, "
            f"basis, charge, spin, frozen core and active space, or choose another {option('out')}."
        )
    folder.check_settings(
        checkpoint.options, replace(Options(), **{x: getattr(options, x) for x in KEPT})
    )
    return checkpoint


def _as_on_rank_zero(states: list[SlaterSum], device: torch.device) -> list[SlaterSum]:
    """Rank 0's states. All ranks must call this together."""
    if rank_and_size()[1] == 1:
        return states
    records = agree([{k: v.cpu() for k, v in x.state_dict().items()} for x in states])
    return [SlaterSum.from_state_dict(x).to(device) for x in records]


def resume_run(task: Task, checkpoint: Checkpoint) -> Opening:
    """Go on with a stored run. `task` holds the stored Hamiltonian and problem."""
    n_stored = checkpoint.unmixed_roots[-1].n_dets
    if (task.options.n_dets or n_stored) < n_stored:
        raise InputError(
            f"The stored run has {n_stored} determinants, and resuming with fewer would lose them. "
            f"Use {option('start')} with a new {option('out')}."
        )
    roots = [task.convert(x) for x in checkpoint.unmixed_roots]
    roots[-1] = resized(task, roots[-1], roots[:-1])
    earlier = checkpoint.result
    return Opening(task, _as_on_rank_zero(roots, task.device), earlier, candidates=earlier.trials)


def begin_run(
    task: Task, start: Start, journal: Journal, must_stop: Callable[[], bool]
) -> Generator[str, None, Opening]:
    """Begin a new run. It yields a line for the progress bar after each step of a candidate."""
    if rank_and_size()[1] > 1:  # each rank's own SCF may have other phases
        task = replace(task, ham=from_record(agree(to_record(task.ham))))
    if isinstance(start, Result):
        start = over_orbitals_of(task.ham, start).states
    starts = [start] if isinstance(start, SlaterSum) else list(start or [])
    starts = _as_on_rank_zero(starts, task.device)
    began = time.monotonic()

    def time_used() -> float:
        """Rank 0's share of the time limit. All ranks must call this together."""
        limit = task.options.time_limit
        return agree((time.monotonic() - began) / limit if limit else math.inf)

    search = SectorSearch(task, journal, time_used, must_stop)
    with journal.timing("sector search"):
        choice = yield from search.run([psi.projector.sector for psi in starts[:1]])
    return Opening(
        choice.task,
        _as_on_rank_zero([first_root(choice, starts, journal)], task.device),
        starts=starts,
        candidates=choice.candidates,
        higher_spin=choice.higher_spin,
        sector_is_settled=choice.is_settled,
    )


def over_orbitals_of(ham: Hamiltonian, result: Result) -> Result:
    """A result with its states carried over to another Hamiltonian's orbitals."""
    if result.hamiltonian is ham:
        return result
    matrix = orbital_map(result.hamiltonian, ham)
    return replace(result, hamiltonian=ham, states=[rotated(x, matrix) for x in result.states])
