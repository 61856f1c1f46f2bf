"""How a run begins: from its checkpoint, or from a start, and alike on every rank."""

import math
import time
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from nosd_torch.ansatz.edit import rotated
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.loop import Stop
from nosd_torch.driver.records import tensors_of
from nosd_torch.driver.signals import Interrupted, interruptible
from nosd_torch.errors import InputError, option
from nosd_torch.kernels.workers import agree, rank_and_size
from nosd_torch.observables.analysis import survey_summary
from nosd_torch.solver.policies.extrapolation import Point
from nosd_torch.solver.run.result import Result, Step
from nosd_torch.solver.run.store import Checkpoint, read_checkpoint
from nosd_torch.solver.strategy.candidates import CandidateSummary
from nosd_torch.solver.strategy.doubts import HigherSpin, warn_of_unfinished_search
from nosd_torch.solver.strategy.journal import Journal
from nosd_torch.solver.strategy.race import Race
from nosd_torch.solver.strategy.sector_search import Choice, SectorSearch
from nosd_torch.solver.strategy.starts import first_root, resized, without_steps
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.hamiltonian.compare import orbital_map, same_physics
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.record import from_record, to_record

Start = Result | SlaterSum | Sequence[SlaterSum] | None


class Opening(NamedTuple):
    """A task, with the working states and the findings that its steps go on from."""

    task: Task
    roots: list[SlaterSum]  # one for each root begun
    history: Sequence[Step] = ()
    points: Mapping[int, Sequence[Point]] = {}  # those that were measured, by root
    is_measured: bool = False  # whether the last root's last point is that of its present state
    starts: Sequence[SlaterSum] = ()  # the user's, one for each root
    candidates: Sequence[CandidateSummary] = ()
    higher_spin: HigherSpin | None = None
    sector_is_settled: bool = True
    projects_late: bool = False  # whether the first root has grown without its spin rotations
    race: Race | None = None
    survey: Mapping[str, Any] = {}  # as the summary shows it


def starting_states(start: Start) -> list[SlaterSum]:
    """The user's start as one state for each root."""
    if isinstance(start, Result):
        return start.states
    states = [start] if isinstance(start, SlaterSum) else start or []
    if not isinstance(states, Sequence) or not all(isinstance(x, SlaterSum) for x in states):
        raise InputError(f"{option('start')} takes a Result, a SlaterSum, or one for each root.")
    if len({x.requires_grad for psi in states for x in psi.parameters()}) > 1:
        raise InputError(
            f"solve changes every parameter, but {option('start')} is partly frozen. Call its "
            "requires_grad_(), or step EIDOS or LBFGS yourself."
        )
    return list(states)


def start_files(start: Start) -> tuple[Path, ...]:
    """The files that the user's start was read from, as far as it tells."""
    return start.hamiltonian.input_files if isinstance(start, Result) else ()


def matching_checkpoint(folder: Path, ham: Hamiltonian) -> Checkpoint:
    """The checkpoint in a folder, if it belongs to this Hamiltonian."""
    checkpoint = read_checkpoint(folder)
    stored = checkpoint.first_hamiltonian, checkpoint.result.hamiltonian
    if not any(same_physics(x, ham) for x in stored):
        raise InputError(
            f"The run in {folder} belongs to another Hamiltonian. Resume with its geometry, "
            f"basis, charge, spin, frozen core and active space, or choose another {option('out')}."
        )
    if checkpoint.result.below:
        raise InputError(
            f"{folder} holds a higher root, which would fall to a lower state on its own. Resume "
            "the job that wrote it."
        )
    return checkpoint


def _as_on_rank_zero(states: list[SlaterSum], device: torch.device) -> list[SlaterSum]:
    """Rank 0's states. All ranks must call this together."""
    if rank_and_size()[1] == 1:
        return states
    records = agree(list(map(tensors_of, states)))
    return [SlaterSum.from_state_dict(x).to(device) for x in records]


def resume_run(task: Task, checkpoint: Checkpoint) -> Opening:
    """Go on with a stored run. `task` holds the stored Hamiltonian and options."""
    n_stored = checkpoint.unmixed_roots[-1].n_dets
    if (task.options.n_dets or n_stored) < n_stored:
        raise InputError(
            f"The stored run has {n_stored} determinants, and resuming with fewer would lose them. "
            f"Use {option('start')} with a new {option('out')}."
        )
    roots = [task.convert(x) for x in checkpoint.unmixed_roots]
    roots[-1] = resized(task, roots[-1], roots[:-1])
    roots = _as_on_rank_zero(roots, task.device)
    earlier = checkpoint.result
    return Opening(
        task,
        roots,
        earlier.history,
        dict(enumerate(earlier.points)),
        is_measured=earlier.second_orders[-1] is not None,
        candidates=earlier.trials,
        projects_late=earlier.projects_late,
        survey={k: x for k, x in earlier.survey.items() if k != "spin_correlations"},
        race=Race.from_record(checkpoint.race, roots[0]) if checkpoint.race else None,
    )


def begin_run(
    task: Task, journal: Journal, seconds: float, stop: Stop
) -> Generator[str, None, Opening]:
    """Begin a run that has so many seconds. It yields a line after each step of a candidate."""
    if rank_and_size()[1] > 1:  # each rank's own SCF may have other phases
        task = replace(task, ham=from_record(agree(to_record(task.ham))))
    start = task.options.start
    if isinstance(start, Result):
        start = over_orbitals_of(task.ham, start)
    starts = _as_on_rank_zero(starting_states(start), task.device)
    began = time.monotonic()

    def time_used() -> float:
        """Rank 0's share of the time limit. All ranks must call this together."""
        return agree((time.monotonic() - began) / seconds if seconds else math.inf)

    sector = task.projector()  # refuses a bad symmetry before any long work
    survey: dict[str, Any] = {}
    search = SectorSearch(task, journal, time_used, lambda: stop.reason is not None)
    try:
        yield "surveying the mean fields"
        with journal.timing("survey"), interruptible():
            survey = survey_summary(task.ham)
        if task.options.arrangement:
            survey["arrangement"] = task.options.arrangement
        with journal.timing("sector search"):
            choice = yield from search.run([psi.projector.sector for psi in starts[:1]])
    except Interrupted as end:
        if end.reason != "time":
            raise
        stop.reason = end.reason
        choice = Choice(task, sector, without_steps(task, sector), is_settled=False)
        warn_of_unfinished_search(choice.projector.sector)
    return Opening(
        choice.task,
        _as_on_rank_zero([first_root(choice, starts, journal)], task.device),
        starts=starts,
        candidates=choice.candidates,
        higher_spin=choice.higher_spin,
        sector_is_settled=choice.is_settled,
        projects_late=isinstance(start, Result) and start.projects_late,
        race=choice.race if task.options.roots == 1 else None,
        survey=survey,
    )


def over_orbitals_of(ham: Hamiltonian, result: Result) -> Result:
    """A result with its states carried over to another Hamiltonian's orbitals."""
    if result.hamiltonian is ham:
        return result
    matrix = orbital_map(result.hamiltonian, ham)
    return replace(result, hamiltonian=ham, states=[rotated(x, matrix) for x in result.states])
