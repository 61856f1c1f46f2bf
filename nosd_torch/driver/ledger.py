"""Which files in a folder a job wrote itself. Only those may be replaced or removed."""

import fnmatch
import hashlib
import json
import re
from pathlib import Path

from nosd_torch.driver.layouts import LAYOUTS, ORBITALS, RUN, SCAN, Layout
from nosd_torch.driver.records import is_record
from nosd_torch.errors import InputError
from nosd_torch.files import is_own_plot

LEDGER = ".nosd-files.json"
_OWN_LOG = re.compile(r"events\.out\.tfevents\.\d+\.\d{6}\.\d+")  # as `EventLog` names them


def checksum(path: Path) -> str:
    """The SHA-256 of a file."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def matching(folder: Path, patterns: tuple[str, ...]) -> list[str]:
    """The paths within a folder that match any of these patterns."""
    found = set()
    for pattern in patterns:
        rule = fnmatch.translate(pattern).replace(re.escape("#"), r"\d+")
        names = (x.relative_to(folder).as_posix() for x in folder.glob(pattern.replace("#", "*")))
        found |= {name for name in names if re.match(rule, name)}
    return sorted(found)


class Ledger:
    """The list of written files that a folder keeps.

    Attributes:
        jobs: For each kind of job in the folder, the checksum of each file as it was written.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.jobs: dict[str, dict[str, str]] = {}
        has_ledger = (folder / LEDGER).exists()
        if has_ledger:
            try:
                self.jobs = {
                    k: dict(v) for k, v in json.loads((folder / LEDGER).read_text()).items()
                }
            except (ValueError, TypeError, AttributeError):
                raise InputError(
                    f"{folder / LEDGER} is damaged. Delete it, and try again."
                ) from None
        for layout in LAYOUTS:
            if not (folder / layout.checkpoint).exists() and not self.names(layout.job):
                self.jobs.pop(layout.job, None)  # the user has deleted it
            elif not (has_ledger or any(layout.checkpoint in x for x in self.jobs.values())):
                self._adopt(layout)

    def _adopt(self, layout: Layout) -> None:
        """List a job that has no ledger, as before format 5, by the names of its files."""

        def is_of_job(name: str) -> bool:
            path = self.folder / name
            if path.name != ORBITALS:
                return path.is_file() and not self._is_apart(name)
            summary = path.with_name(RUN.summary)
            has_space = summary.is_file() and b'"active_space"' in summary.read_bytes()
            return has_space and layout in (RUN, SCAN) and not self._is_apart(name)

        if is_of_job(layout.checkpoint) and is_record(self.folder / layout.checkpoint):
            names = filter(is_of_job, matching(self.folder, layout.with_orbitals().patterns))
            self.jobs[layout.job] = {name: checksum(self.folder / name) for name in names}

    def owns(self, job: str, name: str) -> bool:
        """Whether a file is as that job wrote it, or is a record that was put back from a copy."""
        path = self.folder / name
        written = self.jobs.get(job, {}).get(name)
        if (
            written is None
            or not path.is_file()
            or not path.resolve().is_relative_to(self.folder.resolve())
        ):
            return False
        return checksum(path) == written or (path.parent == self.folder and is_record(path))

    def names(self, job: str) -> list[str]:
        """All files that a job still owns."""
        return [name for name in self.jobs.get(job, {}) if self.owns(job, name)]

    def traces(self) -> list[str]:
        """All that the folder's jobs have left, with their curves and the plot of an analysis."""
        runs = "", "frame-#/", "arrangement-#/"
        logs = matching(self.folder, tuple(f"{run}tensorboard/*" for run in runs))
        found = [x for x in logs if _OWN_LOG.fullmatch(Path(x).name) and not self._is_apart(x)]
        found += ["analysis.png"] if is_own_plot(self.folder / "analysis.png") else []
        return [name for job in self.jobs for name in self.names(job)] + found if self.jobs else []

    def _is_apart(self, name: str) -> bool:
        """Whether a file lies in a subfolder that has become a job of its own."""
        top = Path(name).parts[0]
        return top != name and (self.folder / top / LEDGER).exists()
