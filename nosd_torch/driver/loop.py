"""The driver: it takes a job's reports one by one, and shows each to the callbacks.

A job is a generator. It yields a `Report` after each piece of work, and returns why it ended.
Callbacks watch the reports and may ask for a stop. The job sees that in `Stop.reason` when it
resumes, and then does what little remains to leave a usable result.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from types import TracebackType
from typing import Any, Self, TypeVar, cast

from nosd_torch.kernels.workers import agree

_T = TypeVar("_T")
_U = TypeVar("_U")


@dataclass(frozen=True)
class Report:
    """What a job says after one piece of work.

    Attributes:
        number: The count of steps so far, over all resumptions.
        status: A few words for the progress bar.
        scalars: Numbers for TensorBoard.
        step: The record for the user's callback if the work was a step, and otherwise None.
    """

    number: int
    status: str
    scalars: Mapping[str, float] = field(default_factory=dict)
    step: Any = None


@dataclass
class Stop:
    """Why a callback wants the job to end, or None. It is the same on all ranks."""

    reason: str | None = None


Job = Callable[[Stop], Generator[Report, None, str]]


class Callback:
    """Watches a job. It is a context manager that stays open for as long as the job runs."""

    def __enter__(self) -> Self:
        return self

    def on_report(self, report: Report) -> None:
        """Called after each piece of work."""

    def reason_to_stop(self) -> str | None:
        """Asked after each piece of work. With several ranks, the answer of rank 0 counts."""
        return None

    def on_end(self, stopped_by: str) -> None:
        """Called once the job has ended without an error."""

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """Release what the callback holds."""


def drive(job: Job, callbacks: Sequence[Callback]) -> str:
    """Run a job to its end, and return why it ended.

    If several callbacks ask for a stop, the first in the list gives the reason.
    """
    stop = Stop()
    with ExitStack() as stack:
        for callback in callbacks:
            stack.enter_context(callback)
        reports = job(stop)
        while True:
            try:
                report = next(reports)
            except StopIteration as end:
                stopped_by: str = end.value
                break
            for callback in callbacks:
                callback.on_report(report)
            reasons = (callback.reason_to_stop() for callback in callbacks)
            stop.reason = agree(next(filter(None, reasons), stop.reason))
        for callback in callbacks:
            callback.on_end(stopped_by)
    return stopped_by


def reporting(
    work: Generator[_U, None, _T], report: Callable[[_U], Report]
) -> Generator[Report, None, _T]:
    """Pass on what a piece of work yields, as reports, and return its result."""
    while True:
        try:
            progress = next(work)
        except StopIteration as end:
            return cast(_T, end.value)
        yield report(progress)


def finished(work: Generator[Any, None, _T]) -> _T:
    """Do a piece of work with nobody watching, and return its result."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return cast(_T, end.value)
