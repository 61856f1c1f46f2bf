"""One call from a Hamiltonian to an optimised state."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import torch

from nosd_torch.ansatz.sector import SpinParity
from nosd_torch.ansatz.start import Init
from nosd_torch.driver.callbacks import Checkpoints, Interrupts, TimeLimit, UserCallback
from nosd_torch.driver.devices import checked_device, naming_full_memory
from nosd_torch.driver.displays import ProgressBar, TensorBoard
from nosd_torch.driver.folder import Folder
from nosd_torch.driver.loop import Callback, drive
from nosd_torch.errors import InputError, option
from nosd_torch.kernels.workers import rank_and_size, sharing_bras
from nosd_torch.observables.term import multiplicity
from nosd_torch.solver.run.job import SolveJob
from nosd_torch.solver.run.opening import Start, over_orbitals_of
from nosd_torch.solver.run.reports import describe_settings
from nosd_torch.solver.run.result import Result, Step
from nosd_torch.solver.run.store import LAYOUT
from nosd_torch.solver.strategy.named_irrep import warn_of_other_name, with_subgroup_irrep
from nosd_torch.solver.strategy.options import Optimizer, Options
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.hamiltonian.full_basis import require_inactive_orbitals
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian


def _callbacks(
    job: SolveJob, folder: Folder | None, progress: bool, callback: Callable[[Step], object] | None
) -> list[Callback]:
    leads = rank_and_size()[0] == 0
    callbacks: list[Callback] = [Interrupts()]
    if progress and leads:
        callbacks.append(ProgressBar(job.last_step))
    if folder is not None and leads:
        callbacks.append(
            TensorBoard(
                folder.events, job.steps_before, lambda log: describe_settings(job.task, log)
            )
        )
    if folder is not None:
        callbacks.append(Checkpoints(job.save, job.task.options.checkpoint_every, job.has_state))
    if callback is not None:
        callbacks.append(UserCallback(callback))
    return [*callbacks, TimeLimit(job.deadline, job.seconds_to_end)]


def solve(
    ham: Hamiltonian,
    n_dets: int | None = None,
    *,
    optimizer: Optimizer = "auto",
    symmetry: str = "auto",
    irrep: str | None = None,
    spin_parity: SpinParity | None = None,
    total_spin: float | None = None,
    spin_penalty: float = 0.0,
    real: bool = False,
    generalised: bool = False,
    roots: int = 1,
    casscf: bool = False,
    nevpt2: bool = False,
    forces: bool = False,
    init: Init = "auto",
    start: Start = None,
    steps: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    accuracy: float | None = None,
    state_accuracy: float | None = None,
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
    callback: Callable[[Step], object] | None = None,
) -> Result:
    """Find the lowest state of total spin S = |M| over all irreps, or a few of its sector.

    M is half the Hamiltonian's excess of up electrons. A sector is a set of quantum numbers: an
    irrep, and what is fixed of the spin. With no `n_dets` and no rule for stopping, a run ends when
    growth gains less than 0.05 mHa, or after ten minutes. Ctrl-C and SIGTERM end it within a step,
    and reach the caller once the state is saved. Each decision is logged at the level INFO.

    Args:
        ham: The Hamiltonian.
        n_dets: The number of determinants. By default the run starts small, and grows as that pays.
        optimizer: "auto" is L-BFGS, after a few steps of EIDOS if a small sum starts at random.
        symmetry: The projections to apply: "auto", "none", or a list with commas from auto, point,
            flip, conjugation, axial, lattice and spin.
        irrep: The spatial sector, as a name such as "B1g" or as characters such as "T0=-1". A
            name may be one of the full point group, such as "Pi_g", "Sigma_u-", "E" or "3P". By
            default, short runs choose the sector where there is doubt. With "lowest" they choose
            the spin too.
        spin_parity: Whether the total spin is even or odd, for as many up as down electrons.
        total_spin: The total spin S to project on.
        spin_penalty: Add this many hartree times S^2 while optimising. The result leaves it out.
        real: Whether to keep the orbitals real, as fixed-node diffusion Monte Carlo needs.
        generalised: Whether each orbital may mix the two spins.
        roots: The number of states, all in one sector. They share the time, but not the steps.
        casscf: Whether to optimise the orbitals of an active space first, for the mean of the
            roots. The result's `hamiltonian` then has the new orbitals. `steps` and `target` apply
            once they have settled.
        nevpt2: Whether to add the correlation outside the active space at the end, beyond any time
            limit. Unless an accuracy is given, it implies `accuracy=1e-4`.
        forces: Whether to go on at the final size until the gradient vanishes, beyond any limit on
            time or steps, and then compute the forces on the nuclei.
        init: "auto" starts near the mean field, and "random" from random orbitals.
        start: A state to go on from, or one for each root, which is grown or shrunk to `n_dets`.
            A `Result` may belong to another geometry of the molecule. The sector is this call's.
        steps: Stop after this many steps of each root, in this call.
        max_time: Stop after this many seconds of this call.
        target: Stop when the energy of the last root has fallen to this value, in hartree.
        accuracy: Estimate the exact energy, and stop when the error bar is below this, in hartree.
        state_accuracy: Estimate the exact energy, and stop when the variational energy is this
            close to it, error bar included. Neither accuracy sets a time limit.
        tolerance: Stop when 20 steps gain less than this. The default rises from 1e-9 to 1e-5
            hartree with the size of the system.
        seed: The seed of the start. On one machine and thread count, it fixes the steps until a
            time limit comes near.
        device: Where to compute, such as "cpu" or "cuda".
        memory: A budget in GiB, by default most of what is free.
        out: A folder for checkpoints and TensorBoard. Without it, nothing is written.
        resume: Whether to go on with the run in `out`.
        overwrite: Whether to replace the run in `out`.
        checkpoint_every: The seconds between checkpoints, or 0 for every step.
        progress: Whether to show a progress bar on standard error.
        distributed: Whether to split the work between the ranks of torch's default process group.
        callback: A function that is called with the `Step` after each step. If it returns a true
            value, the run ends with `stopped_by` "callback".

    Returns:
        The states, their energies, and the record of the run.

    Examples:
        >>> found = nosd.solve(ham, accuracy=1e-3)
        >>> found.converged, round(found.estimate, 3)
        (True, -1.152)
        >>> nosd.solve(ham, 2, callback=lambda step: step.energy < -1.14).stopped_by
        'callback'
    """
    started = time.monotonic()
    options = Options(
        symmetry=symmetry,
        irrep=irrep,
        spin_parity=spin_parity,
        total_spin=total_spin,
        spin_penalty=spin_penalty,
        real=real,
        generalised=generalised,
        roots=roots,
        casscf=casscf,
        n_dets=n_dets,
        optimizer=optimizer,
        init=init,
        steps=steps,
        max_time=max_time,
        target=target,
        tolerance=tolerance,
        seed=seed,
        memory=memory,
        checkpoint_every=checkpoint_every,
        accuracy=accuracy,
        state_accuracy=state_accuracy,
        nevpt2=nevpt2,
        forces=forces,
    ).with_implied_accuracy()
    if not isinstance(ham, Hamiltonian):
        raise InputError(
            f"Expected a Hamiltonian, not {type(ham).__name__}. Build one with "
            "Hamiltonian.from_pyscf or its siblings."
        )
    if resume and out is None:
        raise InputError(f"{option('resume', True)} needs the run's folder as {option('out')}.")
    for name, is_wanted in (("casscf", casscf), ("nevpt2", nevpt2)):
        if is_wanted:
            require_inactive_orbitals(ham, option(name))
        if is_wanted and (generalised or distributed):
            raise InputError(
                f"{option(name)} works in one process and on unrestricted determinants. Run it "
                f"without torchrun and without {option('generalised')}."
            )
    options, full_irrep = with_subgroup_irrep(ham, options)
    task = Task(ham, options, checked_device(device))
    with naming_full_memory(), sharing_bras(distributed), ExitStack() as stack:
        folder = None
        if out is not None:
            folder = stack.enter_context(
                Folder(Path(out), LAYOUT, resume=resume, overwrite=overwrite)
            )
        job = SolveJob(task, start, folder, started)
        drive(job, _callbacks(job, folder, progress, callback))
    result = job.result if job.task.options.casscf else over_orbitals_of(ham, job.result)
    if full_irrep:
        count = multiplicity(result.spin_square, sum(ham.n_electrons))
        warn_of_other_name(result.state, result.hamiltonian, count, full_irrep)
    return result
