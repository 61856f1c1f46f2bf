"""The callbacks that show a job: a progress bar on standard error, and TensorBoard.

Both open at the first report, so that a job that is refused leaves no trace.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from nosd_torch.driver.events import EventLog
from nosd_torch.driver.loop import Callback, Report

_REDRAW_SECONDS_ON_TERMINAL = 0.2
_REDRAW_SECONDS_IN_LOG = 5.0


class ProgressBar(Callback):
    """Counts the steps, out of `total` if that is known, and shows the job's status."""

    def __init__(self, total: int | None = None, unit: str = "steps") -> None:
        self._total = total
        self._unit = unit
        self._progress: Any = None

    def on_report(self, report: Report) -> None:
        if self._progress is None:
            pause = _REDRAW_SECONDS_ON_TERMINAL if sys.stderr.isatty() else _REDRAW_SECONDS_IN_LOG
            self._progress = tqdm(
                initial=report.number,
                total=self._total,
                unit=f" {self._unit}",
                mininterval=pause,
                miniters=0,
                postfix=report.status,
            )
        self._progress.set_postfix_str(report.status, refresh=False)
        self._progress.update(report.number - self._progress.n)

    def __exit__(self, *failure: Any) -> None:
        if self._progress is not None:
            self._progress.close()


class TensorBoard(Callback):
    """Writes each report's scalars to a new event file.

    Args:
        folder: Where the file goes.
        steps_before: The steps of the checkpoint that the job resumes. TensorBoard drops any
            later events of the interrupted job.
        describe: Writes what the file should begin with, such as the job's settings.
    """

    def __init__(
        self,
        folder: Path,
        steps_before: int,
        describe: Callable[[EventLog], None] = lambda log: None,
    ) -> None:
        self._folder = folder
        self._steps_before = steps_before
        self._describe = describe
        self._log: EventLog | None = None

    def on_report(self, report: Report) -> None:
        if not report.scalars:
            return
        if self._log is None:
            self._log = EventLog(self._folder, purge_step=self._steps_before + 1)
            self._describe(self._log)
        self._log.scalars(report.number, report.scalars)
