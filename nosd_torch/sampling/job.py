"""The loop of a VMC run: training, sampling, stopping, reports and checkpoints."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from nosd_torch.driver.signals import deferred_signals
from nosd_torch.errors import InputError, warn
from nosd_torch.events import EventLog
from nosd_torch.kernels.workers import agree, gathered, rank_and_size, sharing_bras
from nosd_torch.optim.budget import default_budget, require
from nosd_torch.run.store import load, locked
from nosd_torch.sampling.store import STATE, Plan, Progress, read, save
from nosd_torch.strategy.compact import compact
from nosd_torch.strategy.constants import DEFAULT_SECONDS
from nosd_torch.vmc.real_space.jastrow import Jastrow
from nosd_torch.vmc.real_space.nuclei import nuclei
from nosd_torch.vmc.sampler import Sampler
from nosd_torch.vmc.statistics import Estimate, Tally
from nosd_torch.vmc.training import curves, default_rate, train

_BURN_IN, _SETTLE = 30, 10  # sweeps before the training, and between it and the sampling
_SWEEPS = 2  # between training steps
_JOINT_DAMPING = 1e-2  # determinants have more parameters than a step has samples
_LEAST_SAMPLES = 10


@dataclass(frozen=True)
class Limits:
    """When a VMC run stops. The fields are flags of `nosd vmc`."""

    error: float | None = None
    samples: int | None = None
    max_time: float | None = None
    checkpoint_every: float = 30.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if value is not None and not (
                0 < value < math.inf or (name, value) == ("checkpoint_every", 0)
            ):
                raise InputError(
                    f"--{name.replace('_', '-')} must be positive and finite, not {value}."
                )

    def or_default(self) -> "Limits":
        """Without any, a run stops at an error bar of 1 mHa, or after ten minutes."""
        given = self.error or self.samples or self.max_time
        return self if given else replace(self, error=1e-3, max_time=DEFAULT_SECONDS)


def _begun(run: Path, plan: Plan) -> Progress:
    result = load(run)
    psi, ham = result.of_root(plan.root).state, result.hamiltonian
    nuclei(ham)  # refuses what real space cannot hold, before anything slow
    value = result.energies[plan.root]
    if plan.max_dets is not None:
        psi, value, _ = compact(psi, ham, max_dets=plan.max_dets)
    return Progress(plan, ham, Jastrow(psi, ham, three_body=True), value)


def _resumed(folder: Path, plan: Plan) -> Progress:
    progress = read(folder)
    stored, default = asdict(progress.plan), asdict(Plan())
    for name, value in asdict(plan).items():
        if value not in (stored[name], default[name]):
            raise InputError(
                f"The VMC run in {folder} has --{name.replace('_', '-')} {stored[name]}, not "
                f"{value}. Leave that option out, or pass --overwrite in place of --resume."
            )
    return progress


class _Job:
    """Each rank moves its share of the walkers. All ranks hold the same `progress`."""

    def __init__(
        self, progress: Progress, limits: Limits, folder: Path, device: torch.device
    ) -> None:
        self.progress, self.limits, self.folder = progress, limits, folder
        self.started, self.earlier = time.monotonic(), progress.seconds
        (self.rank, size), plan, model = (
            rank_and_size(),
            progress.plan,
            progress.wavefunction.to(device),
        )
        if plan.walkers % size:
            raise InputError(
                f"{plan.walkers} walkers cannot be shared evenly by {size} ranks. Change "
                "--walkers, or the number of ranks."
            )
        held = plan.walkers / (1 if device.type == "cpu" else size)
        needed = model.slater.walker_bytes() * held / 2  # the rest is a fresh evaluation's
        require(
            needed,
            agree(default_budget(None, device)),
            "Sampling",
            "Lower --walkers, or pass --max-dets.",
        )
        seed, fresh = hash((plan.seed, self.step, self.rank)) % 2**62, progress.positions is None
        self.sampler = Sampler(
            model, progress.ham, plan.walkers // size, burn_in=_BURN_IN * fresh, seed=seed
        )
        if progress.positions is not None:
            self.sampler.configurations = progress.positions.chunk(size)[self.rank].to(device)
        self._first = fresh

    @property
    def step(self) -> int:
        """Training steps and samples so far."""
        return self.progress.trained + (self.progress.tally.samples if self.progress.tally else 0)

    def _advance(self) -> Iterator[Estimate]:
        """Train, with a rate that falls over each stage's second half; then sample for ever."""
        progress, plan, sampler = self.progress, self.progress.plan, self.sampler
        while (done := progress.trained) < plan.train_steps + plan.joint_steps:
            joint = done >= plan.train_steps
            progress.wavefunction.slater.requires_grad_(joint)
            share = (
                (done - plan.train_steps) / plan.joint_steps if joint else done / plan.train_steps
            )
            rate = default_rate(sampler) * min(1, 10 ** (1 - 2 * share))
            found = train(
                sampler, 1, rate=rate, sweeps=_SWEEPS, damping=_JOINT_DAMPING if joint else 1e-3
            )
            progress.trained += 1
            yield found[0]
        if progress.tally is None:
            sampler.sample(_SETTLE)
        for own in sampler.energies():
            energies = gathered(own).cpu()
            progress.tally = progress.tally.plus(energies) if progress.tally else Tally.of(energies)
            yield progress.tally.estimate()

    def _reason_to_stop(self, caught: list[int]) -> str | None:
        limits, tally = self.limits, self.progress.tally
        if tally and tally.samples >= (limits.samples or math.inf):
            return "samples"
        if (
            tally
            and tally.samples >= _LEAST_SAMPLES
            and tally.estimate().error < (limits.error or 0)
        ):
            return "error"
        late = time.monotonic() - self.started > (limits.max_time or math.inf)
        return "interrupt" if caught else "time" if late else None

    def _save(self, stopped_by: str) -> dict[str, Any]:
        progress, psi = self.progress, self.progress.wavefunction.slater.psi
        progress.positions = gathered(self.sampler.configurations)
        progress.seconds = self.earlier + time.monotonic() - self.started
        found = (
            progress.tally.estimate()._asdict()
            if progress.tally
            else dict.fromkeys(Estimate._fields)
        )
        summary = found | {
            "bare_energy": progress.bare_energy,
            "n_written_out": psi.n_dets * psi.n_images,
            "walkers": progress.plan.walkers,
            "train_steps": progress.trained,
            "samples": self.step - progress.trained,
            "seconds": progress.seconds,
            "stopped_by": stopped_by,
            "out": str(self.folder),
        }
        if self.rank == 0:
            save(self.folder, progress, summary, first=self._first)
        self._first = agree(False)
        return summary

    def run(self, caught: list[int]) -> dict[str, Any]:
        """Go on until something stops it. `caught` fills when a signal arrives."""
        log = None if self.rank else EventLog(self.folder / "tensorboard", purge_step=self.step + 1)
        steps, next_save = self._advance(), 0.0
        pause = 0.2 if sys.stderr.isatty() else 5.0
        with tqdm(
            initial=self.step, disable=self.rank > 0, unit=" steps", mininterval=pause
        ) as bar:
            while not (reason := agree(self._reason_to_stop(caught))):
                if agree(time.monotonic() >= next_save):
                    self._save("running")
                    next_save = time.monotonic() + self.limits.checkpoint_every
                found, stage = next(steps), "sampling" if self.progress.tally else "training"
                bar.set_postfix_str(
                    f"{stage}, E = {found.energy:.5f} +- {found.error:.5f}", refresh=False
                )
                bar.update()
                if log:
                    log.scalars(
                        self.step,
                        {f"{stage}/{k}": x for k, x in curves(self.sampler, found).items()},
                    )
        if self.progress.tally is None:
            warn("The run ended while training, so it has no energy yet. Go on with --resume.")
        return self._save(reason)


def sample_run(
    run: Path,
    folder: Path,
    plan: Plan,
    limits: Limits,
    device: torch.device,
    *,
    resume: bool,
    overwrite: bool,
    distributed: bool,
) -> dict[str, Any]:
    """Train and sample the state in `run`, keep the work in `folder`, and return the summary."""
    if resume and overwrite:
        raise InputError("--resume cannot go with --overwrite. Choose one.")
    with sharing_bras(distributed), ExitStack() as stack:
        exists = agree((folder / STATE).exists())
        if exists and not (resume or overwrite):
            raise InputError(
                f"{folder} already holds a VMC run. Pass --resume to go on, --overwrite to replace "
                "it, or another --out."
            )
        if resume and not exists:
            warn(f"There is no checkpoint in {folder}, so the VMC run starts from the beginning.")
        progress = _resumed(folder, plan) if resume and exists else _begun(run, plan)
        if rank_and_size()[0] == 0:
            stack.callback(locked(folder).release)
        job = _Job(progress, limits.or_default(), folder, device)
        with deferred_signals(forward=False) as caught:
            return job.run(caught)
