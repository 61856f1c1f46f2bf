"""One call from a Hamiltonian to an optimised state."""

import os
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path

import torch

from nosd_torch.ansatz.edit import rotated
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError, warn
from nosd_torch.hamiltonian.compare import orbital_map, same_physics
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.hamiltonian.record import from_record, to_record
from nosd_torch.kernels.workers import agree, rank_and_size, sharing_bras
from nosd_torch.run.loop import Loop
from nosd_torch.run.result import Result
from nosd_torch.run.signals import deferred_signals
from nosd_torch.run.store import Checkpoint, Folder, read_checkpoint
from nosd_torch.strategy.options import Effort, Problem, checked_device
from nosd_torch.strategy.starts import first, resized
from nosd_torch.strategy.task import Task


def _resumed(path: Path, ham: Hamiltonian, problem: Problem) -> Checkpoint:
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


def solve(
    ham: Hamiltonian,
    n_dets: int | None = None,
    *,
    optimizer: str = "auto",
    symmetry: str = "auto",
    irrep: str | None = None,
    spin_parity: str | None = None,
    total_spin: float | None = None,
    spin_penalty: float = 0.0,
    real: bool = False,
    generalised: bool = False,
    roots: int = 1,
    init: str = "auto",
    start: Result | SlaterSum | Sequence[SlaterSum] | None = None,
    steps: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    memory: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: float = 30.0,
    progress: bool = False,
    distributed: bool = False,
) -> Result:
    """Find the lowest state, or the lowest few, in one symmetry sector.

    Args:
        n_dets: determinants to optimise. By default the run chooses, and adds more as it stalls.
        optimizer: "auto", "eidos" or "lbfgs".
        symmetry, irrep, spin_parity, total_spin, real, generalised, init: as for
            `SlaterSum.from_reference`. With irrep="lowest", short trial runs choose the sector.
        spin_penalty: add this many hartree times S^2 while optimising.
        roots: the number of states. Steps count per root; the time is shared.
        start: a state to go on from, or one for each root, grown or shrunk to `n_dets`. A `Result`
            may belong to another geometry of the same molecule. The sector is this call's.
        steps, max_time, target: stop after this many steps or seconds in this call, or at this
            energy. With none of these and no `n_dets`, the limit is 600 seconds.
        tolerance: stop when 20 steps gain less. The default, 1e-9 to 1e-5, rises with the system.
        memory: a budget in GiB.
        out: a folder for checkpoints and TensorBoard, saved every `checkpoint_every` seconds.
        resume, overwrite: go on with the run in `out`, or replace it.
        progress: show a bar on standard error.
        distributed: split the work between the ranks of torch's default process group.

    Ctrl-C and SIGTERM take effect once the state is saved.
    """
    started = time.monotonic()
    problem = Problem(
        symmetry, irrep, spin_parity, total_spin, spin_penalty, real, generalised, roots
    )
    effort = Effort(
        n_dets, optimizer, init, steps, max_time, target, tolerance, seed, memory, checkpoint_every
    )
    if not isinstance(ham, Hamiltonian):
        raise InputError(
            f"Expected a Hamiltonian, not {type(ham).__name__}. Build one with "
            "Hamiltonian.from_pyscf or its siblings."
        )
    if resume and (out is None or overwrite):
        raise InputError(
            "--resume needs the run's folder as --out, and cannot go with --overwrite."
        )
    with sharing_bras(distributed), ExitStack() as stack:
        (rank, size), place = rank_and_size(), checked_device(device)
        folder = checkpoint = None
        if out is not None and rank == 0:
            folder = stack.enter_context(
                closing(Folder(Path(out), resume=resume, overwrite=overwrite))
            )
            if resume and not folder.holds_run:
                warn(f"There is no checkpoint in {out}, so the run starts from the beginning.")
        if out is not None and resume and agree(folder is not None and folder.holds_run):
            checkpoint = _resumed(Path(out), ham, problem)
            task = Task(
                checkpoint.result.hamiltonian,
                checkpoint.problem,
                replace(effort, n_dets=n_dets or checkpoint.n_dets),
                place,
            )
            if (task.effort.n_dets or 1 << 30) < checkpoint.parts[-1].n_dets:
                raise InputError(
                    f"The run in {out} has {checkpoint.parts[-1].n_dets} determinants, and "
                    "resuming with fewer would lose them. Use --start with a new --out."
                )
            parts = [task.convert(x) for x in checkpoint.parts]
            parts[-1] = resized(task, parts[-1])
        else:
            # Each rank's own SCF may have other phases.
            task = Task(
                from_record(agree(to_record(ham))) if size > 1 else ham, problem, effort, place
            )
            if isinstance(start, Result):
                matrix = orbital_map(start.hamiltonian, task.ham)
                start = [rotated(x, matrix) for x in start.states]
            parts = [first(task, [start] if isinstance(start, SlaterSum) else start or [])]
        if size > 1:
            parts = [
                SlaterSum.from_state_dict(
                    agree({k: v.cpu() for k, v in x.state_dict().items()})
                ).to(place)
                for x in parts
            ]
        loop = Loop(
            task, parts, checkpoint.result if checkpoint else None, folder, out is not None, started
        )
        with deferred_signals() as caught:
            cold = init == "random" and start is None and checkpoint is None
            result = loop.run(caught, progress=progress and rank == 0, cold=cold)
    if result.hamiltonian is not ham:
        matrix = orbital_map(result.hamiltonian, ham)
        result = replace(
            result, hamiltonian=ham, states=[rotated(x, matrix) for x in result.states]
        )
    return result
