"""A job's folder: its lock, the rule for resuming, and the order in which files are replaced."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, Self

import filelock

from nosd_torch.driver.records import write_record
from nosd_torch.errors import InputError, option, warn
from nosd_torch.files import replacing
from nosd_torch.kernels.workers import agree, rank_and_size, sharing_bras

Record = dict[str, Any]


class Layout(NamedTuple):
    """The names of the files that one kind of job keeps."""

    job: str  # what messages call it, such as "run"
    checkpoint: str
    hamiltonian: str
    summary: str


class Folder:
    """The one writer of a job's folder, as a context manager. All ranks make one; rank 0 writes.

    The rule is the same for every job. A folder that holds a checkpoint needs `resume` or
    `overwrite`, and `resume` without a checkpoint starts from the beginning, with a warning.
    Without `locks`, it adds files to a folder that another job holds, and leaves that job's logs.

    Attributes:
        resumes: Whether the job is to go on from the checkpoint in the folder.
        leads: Whether this rank writes.
        events: The folder for TensorBoard's files.
    """

    def __init__(
        self, path: Path, layout: Layout, *, resume: bool, overwrite: bool, locks: bool = True
    ) -> None:
        if resume and overwrite:
            raise InputError(
                f"{option('resume', True)} cannot go with {option('overwrite', True)}. Choose one."
            )
        self.path = path
        self.layout = layout
        self.events = path / "tensorboard"
        self.leads = rank_and_size()[0] == 0
        self._lock = (
            filelock.FileLock(path / ".lock", blocking=False) if self.leads and locks else None
        )
        refusal = agree(self._claim(resume or overwrite) if self.leads else None)
        if refusal:
            self.close()
            raise InputError(refusal)
        has_checkpoint = agree((path / layout.checkpoint).exists())
        if resume and not has_checkpoint:
            warn(
                f"There is no checkpoint in {path}, so the {layout.job} starts from the beginning."
            )
        self.resumes = resume and has_checkpoint
        self._holds_this_job = self.resumes
        replaces = has_checkpoint and overwrite and locks
        self._old_logs = list(self.events.glob("events.out.tfevents.*")) if replaces else []

    def _claim(self, may_be_taken: bool) -> str | None:
        """Lock the folder, or say why not. The system frees the lock however the process ends."""
        path = self.path
        out = option("out")
        try:
            path.mkdir(parents=True, exist_ok=True)
            if self._lock is not None:
                self._lock.acquire()
        except filelock.Timeout:
            return f"Another run is using {path}. Wait for it, or choose another {out}."
        except OSError as error:
            return f"Cannot write to {path}: {error.strerror}. Choose another {out}."
        taken = any((path / x).exists() for x in (self.layout.checkpoint, self.layout.summary))
        if taken and not may_be_taken:
            return (
                f"{path} already holds a {self.layout.job}. Pass {option('resume', True)} to go "
                f"on, {option('overwrite', True)} to replace it, or another {out}."
            )
        return None

    def check_settings(self, stored: Any, given: Any) -> None:
        """Refuse to resume with settings that contradict the stored ones.

        Both are dataclasses of one type. A field that is left at its default contradicts nothing.
        """
        kept, defaults = asdict(stored), asdict(type(given)())
        for name, value in asdict(given).items():
            if value not in (kept[name], defaults[name]):
                raise InputError(
                    f"The {self.layout.job} in {self.path} has {name} {kept[name]!r}, not "
                    f"{value!r}. Leave out {option(name)}, or choose another {option('out')}."
                )

    def save(
        self,
        checkpoint: Callable[[], Record],
        hamiltonian: Callable[[], Record],
        summary: Callable[[], Record],
    ) -> None:
        """Replace the checkpoint in one move. Until the first save, an older job stays whole.

        All ranks call this, but only rank 0 calls the three functions that make the records.
        """
        if self.leads:
            with sharing_bras(False):
                if not self._holds_this_job:
                    (self.path / self.layout.checkpoint).unlink(missing_ok=True)
                    for log in self._old_logs:
                        log.unlink(missing_ok=True)
                    write_record(self.path / self.layout.hamiltonian, hamiltonian())
                    self._holds_this_job = True
                write_record(self.path / self.layout.checkpoint, checkpoint())
                with replacing(self.path / self.layout.summary) as temporary:
                    temporary.write_text(json.dumps(summary(), indent=2) + "\n")
        agree(None)  # the other ranks wait here, and not in a sum on the device

    def close(self) -> None:
        """Release the lock."""
        if self._lock is not None:
            self._lock.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self.close()
