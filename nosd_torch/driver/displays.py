"""What shows a job: a progress bar on standard error, and curves for TensorBoard."""

import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from tqdm import tqdm

from nosd_torch.driver.clock import every
from nosd_torch.driver.events import EventLog
from nosd_torch.driver.loop import Report

_REDRAW_SECONDS_ON_TERMINAL = 0.2
QUIET_SECONDS = 5.0
"""The longest that a busy job goes without a sign of life."""


class ProgressBar:
    """Counts a job's steps and shows its status, as a context manager.

    It opens at the first report, so that a job that is refused leaves no trace. Its clock goes on
    during long pieces of work.
    """

    is_shown: ClassVar[bool] = False

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._progress: Any = None
        self._opening = threading.Lock()
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        ProgressBar.is_shown = True
        self._stack.enter_context(
            every(QUIET_SECONDS, lambda: self._opened(Report(0, "preparing")).refresh())
        )
        return self

    def _opened(self, first: Report) -> Any:
        with self._opening:
            if self._progress is None:
                self._progress = tqdm(
                    initial=first.number,
                    unit=f" {self._unit}",
                    mininterval=_REDRAW_SECONDS_ON_TERMINAL
                    if sys.stderr.isatty()
                    else QUIET_SECONDS,
                    miniters=0,
                    postfix=first.status,
                )
        return self._progress

    def show(self, report: Report, total: int | None) -> None:
        """Move on to this report, out of `total` if that is known."""
        progress = self._opened(report)
        progress.total = total
        progress.set_postfix_str(report.status, refresh=False)
        progress.update(report.number - progress.n)

    def __exit__(self, *failure: Any) -> None:
        self._stack.close()
        ProgressBar.is_shown = False
        if self._progress is not None:
            self._progress.close()


class Log(NamedTuple):
    """One event file of a job.

    Attributes:
        steps_before: The steps of the checkpoint that the job resumes. TensorBoard drops any
            later events of the interrupted job.
        describe: Writes what the file should begin with, such as the job's settings.
        within: A part of the job's folder, if the curves belong to that.
    """

    steps_before: int = 0
    describe: Callable[[EventLog], None] | None = None
    within: str = ""


class TensorBoard:
    """Writes the scalars of reports to `tensorboard/` in a job's folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._waiting: list[tuple[Log, Report]] = []
        self._files: dict[str, EventLog] = {}

    def add(self, log: Log, report: Report) -> None:
        """Keep a report for the next `flush`."""
        if report.scalars:
            self._waiting.append((log, report))

    def flush(self) -> None:
        """Write the reports that were kept."""
        for log, report in self._waiting:
            if log.within not in self._files:
                file = EventLog(self._folder / log.within / "tensorboard", log.steps_before + 1)
                self._files[log.within] = file
                if log.describe is not None:
                    log.describe(file)
            self._files[log.within].scalars(report.number, report.scalars)
        self._waiting.clear()
