"""The runner, which gives every job its folder, its signals, its displays and its checkpoints."""

import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from nosd_torch.driver.devices import naming_full_memory
from nosd_torch.driver.displays import ProgressBar, TensorBoard
from nosd_torch.driver.folder import Folder
from nosd_torch.driver.job import Job
from nosd_torch.driver.loop import Report, Stop, finished, reporting
from nosd_torch.driver.signals import Interrupted, holding_signals, interruptible, signal_arrived
from nosd_torch.errors import InputError, option
from nosd_torch.kernels.workers import agree, rank_and_size, sharing_bras

_FAILURES = (RuntimeError, InputError, MemoryError)  # such as a dead rank or a full device
_SAVING_SHARE = 0.1  # of the time; slower checkpoints come less often


class _Runner:
    """One job, with all that watches it. It keeps its resources on `stack`."""

    def __init__(self, job: Job[Any], stack: ExitStack) -> None:
        options = job.options
        self._job = job
        self._stack = stack
        self._stop = Stop()
        self._next_checkpoint = 0.0
        self._folder = self._curves = self._bar = None
        leads = rank_and_size()[0] == 0
        if options.progress and leads:
            self._bar = stack.enter_context(ProgressBar(job.unit))
        if options.out is not None:
            folder = Folder(
                Path(options.out), job.layout, job.inputs, options.resume, options.overwrite
            )
            self._folder = stack.enter_context(closing(folder))
            if folder.holds_this_job:
                job.resume(folder.path)
            self._curves = TensorBoard(folder.path) if leads else None
        elif options.resume:
            raise InputError(f"{option('resume', True)} needs the job's folder as {option('out')}.")

    def _save(self, stopped_by: str) -> None:
        if self._folder is not None and self._job.has_state:
            self._folder.store(self._job.files(stopped_by), is_final=stopped_by != "running")

    def _save_if_due(self, report: Report) -> None:
        begun = time.monotonic()
        is_due = report.is_milestone or begun >= self._next_checkpoint
        if self._folder and self._job.has_state and agree(is_due):
            self._save("running")
            if every := self._job.options.checkpoint_every:
                now = time.monotonic()
                self._next_checkpoint = now + max(every, (now - begun) / _SAVING_SHARE)

    def _on_report(self, report: Report) -> Report:
        job = self._job
        if self._bar is not None:
            self._bar.show(report, job.total)
        self._save_if_due(report)
        if self._folder is not None and self._curves is not None:
            self._curves.add(job.log, report)
            if self._folder.holds_this_job:  # until then, the curves there are another job's
                self._curves.flush()
        reason = self._stop.reason
        if job.options.callback and report.step is not None and job.options.callback(report.step):
            reason = "callback"
        self._stop.reason = agree("interrupt" if signal_arrived() else reason)
        return report

    def run(self) -> str:
        """Work to the end and save. A job that fails is saved as it stands."""
        work = self._stack.enter_context(closing(self._job.run(self._stop)))
        try:
            stopped_by = finished(reporting(work, self._on_report))
        except _FAILURES:
            if self._job.saves_on_failure:
                with sharing_bras(False), suppress(*_FAILURES):  # the other ranks may be gone
                    self._save("running")
            raise
        self._save(stopped_by)
        return stopped_by


def run_job(job: Job[Any]) -> str:
    """Run a job to its end as its options ask, and return why it ended.

    Ctrl-C and SIGTERM stop it, and reach the caller once it is saved.
    """
    with naming_full_memory(), sharing_bras(job.options.distributed), ExitStack() as stack:
        stack.enter_context(holding_signals())
        with interruptible():
            runner = _Runner(job, stack)
        try:
            return runner.run()
        except Interrupted as end:
            if end.reason == "interrupt":
                raise
            raise InputError(
                f"The time ran out before the {job.layout.job} had any state. Raise "
                f"{option('max_time')}."
            ) from None
