"""One call from a Hamiltonian to an optimised state."""

import os
import time
from contextlib import ExitStack
from pathlib import Path

import torch

from nosd_torch.driver.signals import deferred_signals
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.workers import agree, rank_and_size, sharing_bras
from nosd_torch.run.devices import checked_device, naming_full_memory
from nosd_torch.run.opening import Start, begun, over_orbitals_of, resumed
from nosd_torch.run.optimisation import Loop
from nosd_torch.run.result import Result
from nosd_torch.run.store import Folder
from nosd_torch.strategy.options import Effort, Problem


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
) -> Result:
    """Find the lowest state of total spin |M| over all irreps, or the lowest few of its sector.

    Args:
        n_dets: determinants to optimise. By default the run chooses, and adds more as that pays.
        optimizer: "auto", "eidos" or "lbfgs".
        symmetry, irrep, spin_parity, total_spin, real, generalised, init: as for
            `SlaterSum.from_reference`. Without `irrep`, short trials choose it where there is
            doubt. With irrep="lowest" they choose the spin too.
        spin_penalty: add this many hartree times S^2 while optimising.
        roots: the number of states. Steps count per root; the time is shared.
        start: a state to go on from, or one for each root, grown or shrunk to `n_dets`. A `Result`
            may belong to another geometry of the same molecule. The sector is this call's.
        steps, max_time, target: stop after this many steps or seconds in this call, or at this
            energy. With none of these and no `n_dets`, the limit is 600 seconds.
        accuracy: estimate the exact energy, and stop when its uncertainty is below this.
        state_accuracy: likewise, and stop when the variational energy is this close to the exact
            one, bar included. Neither sets a time limit.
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
        n_dets,
        optimizer,
        init,
        steps,
        max_time,
        target,
        tolerance,
        seed,
        memory,
        checkpoint_every,
        accuracy,
        state_accuracy,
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
    place = checked_device(device)
    with naming_full_memory(), sharing_bras(distributed), ExitStack() as stack:
        leads, folder = rank_and_size()[0] == 0, None
        if out is not None and leads:
            folder = Folder(Path(out), resume=resume, overwrite=overwrite)
            stack.callback(folder.close)
        if out is not None and resume and agree(folder is not None and folder.holds_run):
            opening = resumed(Path(out), ham, problem, effort, place)
        else:
            opening = begun(start, ham, problem, effort, place)
        loop = Loop(opening, folder, out is not None, started)
        with deferred_signals() as caught:
            cold = init == "random" and start is None and opening.earlier is None
            result = loop.run(caught, progress=progress and leads, cold=cold)
    return over_orbitals_of(ham, result)
