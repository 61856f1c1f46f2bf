"""A job's folder: its lock, the rule for taking it, and how its files are replaced."""

import errno
import json
import os
from collections.abc import Sequence
from pathlib import Path

import filelock

from nosd_torch.driver.layouts import Layout
from nosd_torch.driver.ledger import LEDGER, Ledger, checksum, matching
from nosd_torch.driver.records import Files
from nosd_torch.errors import InputError, option, warn
from nosd_torch.files import finish_replacing, replacing_together
from nosd_torch.kernels.workers import agree, rank_and_size, sharing_bras

LEASE_SECONDS = 30.0
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def _locked(path: Path) -> filelock.BaseFileLock:
    """Take a folder's lock, which the system frees however the process ends.

    Some file systems of clusters have no locks. There a job keeps renewing a lease, and another
    waits to see whether it runs out.
    """
    lock: filelock.BaseFileLock = filelock.FileLock(path / ".lock", fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        lock = filelock.SoftFileLease(path / ".lease", lease_duration=LEASE_SECONDS)
        lock.acquire(timeout=1.5 * LEASE_SECONDS)
    return lock


class Folder:
    """The one writer of a job's folder. All ranks make one, and rank 0 writes.

    A folder holds one job. If it has one, the next needs `resume` or `overwrite`. `resume` without
    a checkpoint starts from the beginning, with a warning. Neither lets a job replace one of its
    `inputs`, or a file that is not as a job wrote it.

    Attributes:
        holds_this_job: Whether the folder has a checkpoint of this job, resumed or stored since.
    """

    def __init__(
        self, path: Path, layout: Layout, inputs: Sequence[Path], resume: bool, overwrite: bool
    ) -> None:
        self.path = path
        self._layout = layout
        self._lock: filelock.BaseFileLock | None = None
        self._written: set[str] = set()
        self._leads = rank_and_size()[0] == 0
        resumes, refusal = False, None
        out = option("out")
        try:
            if self._leads:
                path.mkdir(parents=True, exist_ok=True)
                self._lock = _locked(path)
                finish_replacing(path)
                self._ledger = Ledger(path)
                resumes = (
                    resume
                    and layout.job in self._ledger.jobs
                    and (path / layout.checkpoint).exists()
                )
                self._check(inputs, resumes, overwrite)
        except InputError as error:
            refusal = str(error)
        except filelock.Timeout:
            refusal = f"Another run is using {path}. Wait for it, or choose another {out}."
        except OSError as error:
            refusal = f"Cannot write to {path}: {error.strerror}. Choose another {out}."
        self.holds_this_job, refusal = agree((resumes, refusal))
        if refusal:
            self.close()
            raise InputError(refusal)
        if resume and not self.holds_this_job:
            warn(
                f"There is no checkpoint in {path}, so the {layout.job} starts from the beginning."
            )

    def _check(self, inputs: Sequence[Path], resumes: bool, overwrite: bool) -> None:
        """Refuse before any work if something could be lost."""
        path, layout, ledger = self.path, self._layout, self._ledger
        elsewhere = f"choose another {option('out')}"
        if ledger.jobs and not (resumes or overwrite):
            held = layout.job if layout.job in ledger.jobs else next(iter(ledger.jobs))
            can_resume = held == layout.job and (path / layout.checkpoint).exists()
            go_on = f"{option('resume', True)} to go on, " if can_resume else ""
            kind = "" if held == layout.job else ", which only its own command can go on with"
            raise InputError(
                f"{path} already holds a {held}{kind}. Pass {go_on}{option('overwrite', True)} to "
                f"replace it, or {elsewhere}."
            )
        own = ledger.names(layout.job) if resumes else ledger.traces()
        in_the_way = matching(path, layout.patterns)
        at_risk = {(path / name).resolve() for name in (*in_the_way, *own)}
        for file in inputs:
            if file.resolve() in at_risk:
                raise InputError(
                    f"{file} is an input of this {layout.job}, which would replace it. Work from a "
                    f"copy in another place, or {elsewhere}."
                )
        for name in in_the_way:
            if name not in own:
                raise InputError(
                    f"The {layout.job} would replace {path / name}, which no job here wrote, or "
                    f"which is damaged or was changed since. Move it away, or {elsewhere}."
                )

    def _may_write(self, name: str) -> bool:
        """Whether the place is free or a job's own. A file may have come since the job began."""
        target = self.path / name
        is_free = not (os.path.lexists(target) or target.parent.is_file())
        if is_free or any(self._ledger.owns(job, name) for job in self._ledger.jobs):
            return True
        message = f"{target} is not as the {self._layout.job} wrote it, so it is not replaced."
        if name.endswith(".pt"):
            raise InputError(f"{message} Move it away, and go on with {option('resume', True)}.")
        warn(message)
        return False

    def _write(self, files: Files, is_final: bool) -> None:
        job, ledger = self._layout.job, self._ledger
        if self.holds_this_job:
            jobs = ledger.jobs | {job: dict(ledger.jobs[job])}
            old = matching(self.path, self._layout.final) if is_final else []
            old = [name for name in old if ledger.owns(job, name)]
        else:
            jobs, old = {job: {}}, ledger.traces()
        due = [k for k, file in files.items() if not (file.is_constant and k in self._written)]
        obsolete = [name for name in old if name not in files]
        with replacing_together(self.path, obsolete) as staging:
            for name in filter(self._may_write, due):
                (staging / name).parent.mkdir(exist_ok=True)
                files[name].write(staging / name)
                jobs[job][name] = checksum(staging / name)
            (staging / LEDGER).write_text(json.dumps(jobs, indent=1))
        ledger.jobs = jobs
        self._written.update(due)

    def store(self, files: Files, *, is_final: bool) -> None:
        """Replace all these files in one move, which also removes any job that is overwritten.

        All ranks must call this together.
        """
        if self._leads:
            with sharing_bras(False):
                self._write(files, is_final)
        self.holds_this_job = True
        agree(None)  # the other ranks wait here, and not in a sum on the device

    def close(self) -> None:
        """Release the lock."""
        if self._lock is not None:
            self._lock.release()
