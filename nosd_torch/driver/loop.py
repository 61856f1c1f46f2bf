"""Work as a generator, which yields a `Report` after each piece and returns its outcome.

The runner shows the reports to its callbacks, which may ask for a stop. The work sees that in
`Stop.reason` when it goes on, and then does what little remains to leave a usable result.
"""

import math
import time
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from nosd_torch.driver.signals import Interrupted, interruptible
from nosd_torch.kernels.workers import agree

_T = TypeVar("_T")
_U = TypeVar("_U")

CUT_SHORT = ("interrupt", "callback")
"""The reasons to stop after which a job does no more than leave a result."""


@dataclass(frozen=True)
class Report:
    """What a job says after one piece of work.

    Attributes:
        number: The count of steps so far, over all resumptions.
        status: A few words for the progress bar.
        scalars: Numbers for TensorBoard.
        step: The record for the user's callback if the work was a step, and otherwise None.
        is_milestone: Whether a checkpoint is due whatever the time, as after a frame of a scan.
    """

    number: int
    status: str
    scalars: Mapping[str, float] = field(default_factory=dict)
    step: Any = None
    is_milestone: bool = False


@dataclass
class Stop:
    """Why the work is to end, or None. It is the same on all ranks."""

    reason: str | None = None


Work = Generator[Report, None, _T]


def reporting(work: Generator[_U, None, _T], report: Callable[[_U], Report]) -> Work[_T]:
    """Pass on what a piece of work yields, as reports, and return its result."""
    while True:
        try:
            progress = next(work)
        except StopIteration as end:
            return cast(_T, end.value)
        yield report(progress)


def until(deadline: float, work: Callable[[Stop], Work[_T]], stop: Stop) -> Work[_T]:
    """Give work a stop of its own, which also says "time" from a reading of `time.monotonic` on."""
    own = Stop(stop.reason)
    reports = work(own)
    while True:
        try:
            report = next(reports)
        except StopIteration as end:
            return cast(_T, end.value)
        yield report
        is_late = math.isfinite(deadline) and agree(time.monotonic() >= deadline)
        own.reason = stop.reason or own.reason or ("time" if is_late else None)


def droppable(work: Work[_T], stop: Stop) -> Work[_T]:
    """Work that raises `Interrupted` once it is to stop, even in the middle of a piece."""
    while stop.reason is None:
        try:
            with interruptible():
                report = next(work)
        except StopIteration as end:
            return cast(_T, end.value)
        yield report
    raise Interrupted(stop.reason)


def finished(work: Generator[Any, None, _T]) -> _T:
    """Do a piece of work with nobody watching, and return its result."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return cast(_T, end.value)
