"""`run_vmc`: the entry of a VMC run, which passes its stages and its folder to the driver."""

import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from nosd_torch.driver.callbacks import Checkpoints, Interrupts, TimeLimit, UserCallback
from nosd_torch.driver.devices import checked_device
from nosd_torch.driver.displays import ProgressBar, TensorBoard
from nosd_torch.driver.folder import Folder
from nosd_torch.driver.loop import Callback, drive
from nosd_torch.errors import InputError, option, warn
from nosd_torch.jobs.sampling.checks import Verdict, judge_result, judge_sampler
from nosd_torch.jobs.sampling.settings import Limits, Plan
from nosd_torch.jobs.sampling.stages import VmcJob, VmcStep, own_walkers
from nosd_torch.jobs.sampling.store import FOLDER, LAYOUT, Progress, read
from nosd_torch.kernels.workers import sharing_bras
from nosd_torch.solver.run.store import load
from nosd_torch.solver.strategy.compact import compact
from nosd_torch.system.hamiltonian.record import to_record
from nosd_torch.vmc.real_space.jastrow import Jastrow
from nosd_torch.vmc.real_space.nuclei import nuclei
from nosd_torch.vmc.real_space.wavefunction import RealSpace
from nosd_torch.vmc.statistics import Estimate


def _begun(run: Path, plan: Plan, device: torch.device) -> Progress:
    """A new VMC run on a stored state."""
    result = load(run).of_root(plan.root)
    psi = result.state
    ham = result.hamiltonian
    bare_energy = result.energy
    below = result.below
    nuclei(ham)  # refuses what real space cannot hold, before anything slow
    own_walkers(plan, RealSpace(psi, ham), device)
    if plan.max_dets is not None:
        psi, bare_energy, _ = compact(psi, ham, max_dets=plan.max_dets)
        below = [compact(x, ham, max_dets=plan.max_dets).state for x in below]
    return Progress(plan, ham, Jastrow(psi, ham, three_body=True), bare_energy, below=below)


def _resumed(folder: Folder, plan: Plan) -> Progress:
    """The VMC run in the folder, if the plan does not contradict it."""
    progress = read(folder.path)
    folder.check_settings(progress.plan, plan)
    verdict = _sampler_verdict(progress)
    if verdict is not None and verdict.complaint is not None:
        warn(verdict.complaint)
    return progress


def _sampler_verdict(progress: Progress) -> Verdict | None:
    bare = progress.bare_sampled
    return None if bare is None else judge_sampler(bare, progress.bare_energy)


def _result_verdict(progress: Progress) -> Verdict | None:
    tally = progress.tally
    return None if tally is None else judge_result(tally.estimate(), progress.bare_energy)


def _summary(progress: Progress, folder: Path, stopped_by: str) -> dict[str, Any]:
    psi = progress.wavefunction.slater.psi
    tally = progress.tally
    bare = progress.bare_sampled
    sampler_verdict = _sampler_verdict(progress)
    result_verdict = _result_verdict(progress)
    found = dict.fromkeys(Estimate._fields) if tally is None else tally.estimate()._asdict()
    return found | {
        "bare_energy": progress.bare_energy,
        "bare_sampled_energy": None if bare is None else bare.energy,
        "bare_sampled_error": None if bare is None else bare.error,
        "sampler_check": None if sampler_verdict is None else sampler_verdict.word,
        "bound_check": None if result_verdict is None else result_verdict.word,
        "n_written_out": psi.n_dets * psi.n_images,
        "walkers": progress.plan.walkers,
        "train_steps": progress.trained,
        "samples": progress.samples,
        "seconds": progress.seconds,
        "stopped_by": stopped_by,
        "out": str(folder),
    }


def _checkpoints(folder: Folder, progress: Progress, started: float, every: float) -> Checkpoints:
    earlier_seconds = progress.seconds

    def save(stopped_by: str) -> None:
        progress.seconds = earlier_seconds + time.monotonic() - started
        folder.save(
            checkpoint=progress.record,
            hamiltonian=lambda: to_record(progress.ham),
            summary=lambda: _summary(progress, folder.path, stopped_by),
        )

    return Checkpoints(save, every)


def _warn_of_result(progress: Progress) -> None:
    verdict = _result_verdict(progress)
    if verdict is None:
        warn(
            "The run ended before it began to sample, so it has no energy yet. Go on with "
            f"{option('resume', True)}."
        )
    elif verdict.complaint is not None:
        warn(verdict.complaint)


def run_vmc(
    run: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    root: int = Plan.root,
    walkers: int = Plan.walkers,
    train_steps: int = Plan.train_steps,
    joint_steps: int = Plan.joint_steps,
    max_dets: int | None = None,
    seed: int = Plan.seed,
    error: float | None = None,
    samples: int | None = None,
    max_time: float | None = None,
    checkpoint_every: float = Limits.checkpoint_every,
    device: str | torch.device = "cpu",
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    callback: Callable[[VmcStep], object] | None = None,
    distributed: bool = False,
) -> dict[str, Any]:
    """Train a Jastrow factor on a stored state, and sample its energy in real space.

    This is what `nosd vmc` does. It first samples the determinants without the factor, and warns
    if that does not reproduce their analytic energy. It then trains the factor, trains the
    determinants together with it, and samples. If none of `error`, `samples` and `max_time` is
    given, it stops at an error bar of 1 mHa or after ten minutes.

    Args:
        run: The folder of a run of `solve` on a molecule.
        out: The folder for the VMC run. By default it is `vmc` within `run`.
        root: Which of the run's states to sample, from 0. It stays orthogonal to the lower ones.
        walkers: The number of walkers, over all ranks.
        train_steps: The number of steps that train the Jastrow factor alone.
        joint_steps: The number of further steps that also train the determinants.
        max_dets: First cut the state down to this many determinants, with all symmetry images
            counted. See `compact`.
        seed: The seed of the random numbers.
        error: Stop when the standard error is below this, in hartree.
        samples: Stop when each walker has given this many samples, over all resumptions.
        max_time: Stop after this many seconds.
        checkpoint_every: The seconds between checkpoints.
        device: Where to compute, such as "cpu" or "cuda".
        resume: Go on with the VMC run in `out`.
        overwrite: Replace the VMC run in `out`.
        progress: Show a progress bar on standard error.
        callback: A function that is called after each training step and each sample. It gets a
            named tuple of `number`, `stage` ("training" or "sampling"), `energy`, `error` and
            `variance`. If it returns a true value, the run ends with `stopped_by` "callback".
        distributed: Share the walkers between the ranks of the default process group of
            `torch.distributed`. Every rank must make the same call.

    Returns:
        The summary, as `nosd vmc --json` prints it. It holds the `energy` and its standard `error`
        in hartree, the outcomes `sampler_check` and `bound_check`, and `stopped_by`.

    Examples:
        >>> _ = nosd.solve(ham, 1, steps=2, symmetry="none", out="hydrogen")
        >>> summary = nosd.run_vmc("hydrogen", walkers=16, train_steps=1, joint_steps=0, samples=2)
        >>> summary["sampler_check"], summary["stopped_by"]
        ('passed', 'samples')
    """
    started = time.monotonic()
    plan = Plan(
        root=root,
        walkers=walkers,
        train_steps=train_steps,
        joint_steps=joint_steps,
        max_dets=max_dets,
        seed=seed,
    )
    limits = Limits(
        error=error, samples=samples, max_time=max_time, checkpoint_every=checkpoint_every
    ).or_default()
    device = checked_device(device)
    callbacks: list[Callback] = [Interrupts(), TimeLimit(started + (limits.max_time or math.inf))]
    if callback is not None:
        callbacks.append(UserCallback(callback))
    if out is None and not Path(run).is_dir():
        raise InputError(
            f"There is no stored run in {run}. Pass the folder that a run has written."
        )
    path = Path(run, FOLDER) if out is None else Path(out)
    with (
        sharing_bras(distributed),
        Folder(path, LAYOUT, resume=resume, overwrite=overwrite) as folder,
    ):
        state = _resumed(folder, plan) if folder.resumes else _begun(Path(run), plan, device)
        if folder.leads:
            callbacks.append(TensorBoard(folder.events, state.steps))
        if folder.leads and progress:
            callbacks.append(ProgressBar())
        callbacks.append(_checkpoints(folder, state, started, limits.checkpoint_every))
        stopped_by = drive(VmcJob(state, limits, device), callbacks)
    if folder.leads:
        _warn_of_result(state)
    return _summary(state, path, stopped_by)
