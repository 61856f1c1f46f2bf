"""`run_afqmc`: the entry of an AFQMC run, and its job for the driver."""

import math
import os
import time
from collections.abc import Callable, Generator
from dataclasses import replace
from operator import methodcaller
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from nosd_torch.ansatz.all_electrons import require_unrestricted
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.callbacks import Checkpoints, Interrupts, TimeLimit, UserCallback
from nosd_torch.driver.devices import checked_device
from nosd_torch.driver.displays import ProgressBar, TensorBoard
from nosd_torch.driver.folder import Folder
from nosd_torch.driver.loop import Callback, Report, Stop, drive
from nosd_torch.driver.signals import absorbing_signals, holding_signals
from nosd_torch.errors import InputError, option, warn
from nosd_torch.interop.afqmc import require_ipie
from nosd_torch.jobs.afqmc.store import FOLDER, LAYOUT, Plan, Progress, read
from nosd_torch.jobs.sampling.settings import Limits
from nosd_torch.observables.densities import rdm1
from nosd_torch.optim.budget import default_budget, require
from nosd_torch.solver.run.store import LAYOUT as RUN_LAYOUT
from nosd_torch.solver.run.store import load
from nosd_torch.solver.strategy.compact import Compact, compact
from nosd_torch.system.hamiltonian.compare import same_physics
from nosd_torch.system.hamiltonian.full_basis import checked_integrals
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.record import to_record
from nosd_torch.system.hamiltonian.unfrozen import (
    cholesky_form,
    full_basis_form,
    with_canonical_core,
)

if TYPE_CHECKING:
    from nosd_torch.jobs.afqmc.population import Ranks

_CHOLESKY_TOLERANCE = 1e-5  # the largest error of an integral; energies are good to about as much
_TRIAL_SIZES = (32, 96, 256)  # written-out determinants
_HARMLESS_LOSS = 2e-3  # hartree
_LARGE_LOSS = 1e-2
_PIECE_SECONDS = 0.5  # a longer block is interrupted for a report
_NOT_IN_ERROR_BAR = "the errors of the phaseless approximation, the time step and the population"
_RANK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")  # as Open MPI and MPICH give them


class AfqmcStep(NamedTuple):
    """What a callback gets after each block. The last two are None until there is an estimate."""

    number: int
    block_energy: float
    energy: float | None
    error: float | None


def _has_inactive_orbitals(ham: Hamiltonian) -> bool:
    return ham.molecule is not None and ham.molecule.orbitals.has_outer_correlation


def _trial(psi: SlaterSum, ham: Hamiltonian, max_dets: int | None) -> Compact:
    """The state within a given size, or else the shortest that is as good a trial.

    Beside the correlation that an active space lacks anyway, a small loss within it is not felt.
    """
    sizes = _TRIAL_SIZES if _has_inactive_orbitals(ham) else _TRIAL_SIZES[-1:]
    for size in sizes if max_dets is None else [max_dets]:
        found = compact(psi, ham, max_dets=size)
        if found.loss < _HARMLESS_LOSS:
            break
    if max_dets is None and found.loss > _LARGE_LOSS:
        warn(
            f"Cut down to {size} determinants, the trial loses {1e3 * found.loss:.0f} mHa, which "
            f"may bias the energy. Allow it more with {option('max_dets')}."
        )
    return found


def _require_memory(ham: Hamiltonian, walkers: int) -> None:
    """Refuse more walkers than this rank can hold."""
    size, electrons = ham.n_orbitals, sum(ham.n_electrons)
    if ham.molecule is not None and _has_inactive_orbitals(ham):
        space = ham.molecule.orbitals
        size += space.n_correlated_core + space.external.shape[1]
        electrons += 2 * space.n_correlated_core
    # A walker has two Green's functions, and copies of its orbitals and of some ten fields for
    # each orbital, all of them complex.
    needed = 16 * size * (2 * size + 6 * electrons + 50) * walkers
    budget = default_budget(None, torch.device("cpu"))
    require(needed, budget, "AFQMC", f"Lower {option('walkers')}, or use more machines.")


@torch.no_grad()
def _begun(run: Path, plan: Plan, ranks: int) -> Progress:
    result = load(run).of_root(plan.root)
    ham = result.hamiltonian
    require_unrestricted(result.state, "AFQMC")
    _require_memory(ham, plan.walkers // ranks)
    if result.below:
        warn("Only the phaseless constraint keeps this excited state from falling to a lower one.")
    trial = _trial(result.state, ham, plan.max_dets)
    if _has_inactive_orbitals(ham):
        checked_integrals(ham, "AFQMC")
        ham = replace(ham, molecule=with_canonical_core(ham, rdm1(trial.state).real.numpy()))
    return Progress(plan, ham, trial.state, trial.energy)


class _Job:
    """Blocks of ipie's propagation, until the error bar is small enough."""

    def __init__(self, progress: Progress, limits: Limits, ranks: "Ranks", device: str) -> None:
        from nosd_torch.jobs.afqmc.population import Setup

        self.progress = progress
        self._limits = limits
        self._ranks = ranks
        ham = progress.ham
        _require_memory(ham, progress.plan.walkers // ranks.size)
        if ham.molecule is not None and _has_inactive_orbitals(ham):
            form = full_basis_form(ham.molecule, _CHOLESKY_TOLERANCE)
        else:
            form = cholesky_form(ham, active_only=True, tolerance=_CHOLESKY_TOLERANCE)
        self._n_orbitals = len(form.one_body)
        trial = progress.trial.state_dict()
        done = len(progress.energies)
        ranks.order(Setup(progress.plan, form, trial, progress.walkers, done, device))

    def _reason_to_end(self) -> str | None:
        found = self.progress.estimate()
        if found and found.is_reliable and found.error <= (self._limits.error or -1):
            return "error"
        return (
            "blocks" if len(self.progress.energies) >= (self._limits.samples or math.inf) else None
        )

    def __call__(self, stop: Stop) -> Generator[Report, None, str]:
        progress = self.progress
        status = "propagating"
        while not (reason := self._reason_to_end() or stop.reason):
            energy = self._ranks.order(methodcaller("advance", _PIECE_SECONDS))
            if energy is None:
                yield Report(len(progress.energies), status)
                continue
            progress.energies.append(energy)
            number = len(progress.energies)
            scalars = {"block_energy": energy, "below_trial": energy - progress.trial_energy}
            status = f"equilibrating, E ~ {energy:.3f}"
            step = AfqmcStep(number, energy, None, None)
            if found := progress.estimate():
                scalars |= {"energy": found.mean, "error": found.error}
                status = f"E = {found.mean:.5f} +- {found.error:.5f}"
                step = AfqmcStep(number, energy, found.mean, found.error)
            yield Report(number, status, scalars, step)
        return reason

    def summary(self, folder: Path, stopped_by: str) -> dict[str, Any]:
        progress = self.progress
        found = progress.estimate()
        return {
            "energy": found and found.mean,
            "error": found and found.error,
            "error_is_reliable": bool(found and found.is_reliable),
            "not_in_error": _NOT_IN_ERROR_BAR,
            "trial_energy": progress.trial_energy,
            "n_written_out": progress.trial.n_dets * progress.trial.n_images,
            "n_orbitals": self._n_orbitals,
            "walkers": progress.plan.walkers,
            "ranks": self._ranks.size,
            "timestep": progress.plan.timestep,
            "blocks": len(progress.energies),
            "equilibration_blocks": found.n_discarded if found else len(progress.energies),
            "seconds": progress.seconds,
            "stopped_by": stopped_by,
            "out": str(folder),
        }

    def checkpoints(self, folder: Folder, started: float) -> Checkpoints:
        progress = self.progress
        earlier_seconds = progress.seconds

        def save(stopped_by: str) -> None:
            progress.seconds = earlier_seconds + time.monotonic() - started
            progress.walkers = self._ranks.order(methodcaller("state"))
            folder.save(
                progress.record,
                lambda: to_record(progress.ham),
                lambda: self.summary(folder.path, stopped_by),
            )

        return Checkpoints(save, self._limits.checkpoint_every, saves_on_failure=False)


def _check_ranks(ranks: "Ranks", walkers: int) -> None:
    if ranks.size == 1 and any(int(os.environ.get(name, 1)) > 1 for name in _RANK_COUNTS):
        raise InputError(
            "MPI has started several processes, but they cannot reach each other. Install mpi4py "
            "for the MPI library that this launcher belongs to."
        )
    if walkers % ranks.size:
        raise InputError(
            f"{ranks.size} ranks cannot share {walkers} walkers evenly. Use another number of "
            f"ranks, or begin a run with a multiple of {ranks.size} as {option('walkers')}."
        )


def _check_source(stored: Progress, run: Path) -> None:
    """Refuse to go on for a run that has been replaced since."""
    if (run / RUN_LAYOUT.checkpoint).exists() and not same_physics(
        stored.ham, load(run).hamiltonian
    ):
        raise InputError(
            f"The stored AFQMC run belongs to another Hamiltonian than the run in {run} has now. "
            f"Begin again with {option('overwrite', True)}, or with another {option('out')}."
        )


def _warn_of_result(summary: dict[str, Any], limits: Limits) -> None:
    advice = f"Go on with {option('resume', True)}."
    if summary["energy"] is None:
        warn(f"The run ended before it had enough blocks for an energy. {advice}")
    elif not summary["error_is_reliable"]:
        warn(
            f"The run is too short for a blocking analysis, so its error bar is too small. {advice}"
        )
    elif summary["error"] > (limits.error or math.inf):
        warn(f"The error bar is still {1e3 * summary['error']:.2g} mHa. {advice}")


def run_afqmc(
    run: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    root: int = Plan.root,
    walkers: int = Plan.walkers,
    timestep: float = Plan.timestep,
    max_dets: int | None = None,
    seed: int = Plan.seed,
    error: float | None = None,
    blocks: int | None = None,
    max_time: float | None = None,
    checkpoint_every: float = Limits.checkpoint_every,
    device: str | torch.device = "cpu",
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    callback: Callable[[AfqmcStep], object] | None = None,
) -> dict[str, Any] | None:
    """Run ipie's phaseless AFQMC with a stored state as the trial, as `nosd afqmc` does.

    The state of an active space gets its core and its external orbitals, so the energy is that of
    the full basis, with only the `frozen` orbitals uncorrelated. The error bar is statistical. It
    leaves out the errors of the phaseless approximation, of the time step and of the finite
    population. If none of `error`, `blocks` and `max_time` is given, the run stops at 1 mHa or
    after ten minutes. Under MPI, with mpi4py installed, every rank must make the same call, and
    they share the walkers.

    Args:
        run: The folder of a run of `solve`.
        out: The folder for the AFQMC run. By default it is `afqmc` within `run`.
        root: Which of the run's states is the trial, from 0.
        walkers: The number of walkers, over all ranks.
        timestep: The step in imaginary time, in atomic units.
        max_dets: A longer trial is cut down to this many determinants, with all symmetry images
            counted; see `compact`. By default it has at most 256, and fewer where they are enough.
        seed: The seed of the random numbers.
        error: Stop when the standard error is below this, in hartree.
        blocks: Stop after this many blocks, over all resumptions. A block is 0.2 atomic units.
        max_time: Stop after this many seconds.
        checkpoint_every: The seconds between checkpoints.
        device: Where the trial is evaluated. ipie's propagation stays on the CPU.
        resume: Go on with the AFQMC run in `out`.
        overwrite: Replace the AFQMC run in `out`.
        progress: Show a progress bar on standard error.
        callback: A function that is called after each block, with a named tuple of `number`,
            `block_energy`, `energy` and `error`. If it returns a true value, the run ends.

    Returns:
        The summary, as `nosd afqmc --json` prints it, with the `energy` and its standard `error`
        in hartree. MPI ranks other than the first get None.

    Examples:
        >>> _ = nosd.solve(ham, 2, steps=20, out="hydrogen")
        >>> round(nosd.run_afqmc("hydrogen", walkers=8, timestep=0.1, blocks=30)["energy"], 3)
        -1.152
    """
    started = time.monotonic()
    require_ipie("AFQMC")
    from nosd_torch.jobs.afqmc.population import Ranks

    plan = Plan(root=root, walkers=walkers, timestep=timestep, max_dets=max_dets, seed=seed)
    if blocks is not None and blocks < 1:
        raise InputError(f"{option('blocks')} must be at least 1, not {blocks}.")
    limits = Limits(error, blocks, max_time, checkpoint_every).or_default()
    device = checked_device(device)
    ranks = Ranks()
    if not ranks.leads:
        with absorbing_signals(), holding_signals():
            ranks.follow()
        return None
    path = Path(run, FOLDER) if out is None else Path(out)
    with ranks.leading():
        if out is None and not Path(run).is_dir():
            raise InputError(f"There is no stored run in {run}. Pass the folder of one.")
        with Folder(path, LAYOUT, resume=resume, overwrite=overwrite) as folder:
            stored = read(path) if folder.resumes else None
            if stored:
                folder.check_settings(stored.plan, plan)
                _check_source(stored, Path(run))
            _check_ranks(ranks, (stored.plan if stored else plan).walkers)
            job = _Job(stored or _begun(Path(run), plan, ranks.size), limits, ranks, str(device))
            callbacks: list[Callback] = [
                Interrupts(),
                TimeLimit(started + (limits.max_time or math.inf)),
                TensorBoard(folder.events, len(job.progress.energies)),
                job.checkpoints(folder, started),
            ]
            if progress:
                callbacks.append(ProgressBar(blocks, "blocks"))
            if callback is not None:
                callbacks.append(UserCallback(callback))
            summary = job.summary(path, drive(job, callbacks))
    _warn_of_result(summary, limits)
    return summary
