"""The callbacks that stop a job or save it."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from types import TracebackType
from typing import Any, Self

from nosd_torch.driver.loop import Callback, Report
from nosd_torch.driver.signals import holding_signals, signal_arrived
from nosd_torch.errors import InputError
from nosd_torch.kernels.workers import agree, sharing_bras

DEFAULT_SECONDS = 600.0
"""The time limit of a job that is given no rule for stopping."""

_FAILURES = (RuntimeError, InputError, MemoryError)  # such as a dead rank or a full device


class Interrupts(Callback):
    """Turns Ctrl-C and SIGTERM into a stop. List it first, so that it is the last to close."""

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._stack.enter_context(holding_signals())
        return self

    def reason_to_stop(self) -> str | None:
        return "interrupt" if signal_arrived() else None

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)


class TimeLimit(Callback):
    """Stops a job early enough for it to end by a deadline.

    Args:
        deadline: A reading of `time.monotonic`, or infinity.
        reserve: Gives the seconds that the job would need to end from where it stands.
    """

    def __init__(self, deadline: float, reserve: Callable[[], float] = lambda: 0.0) -> None:
        self.deadline = deadline
        self._reserve = reserve

    def reason_to_stop(self) -> str | None:
        if math.isfinite(self.deadline) and time.monotonic() + self._reserve() >= self.deadline:
            return "time"
        return None


class UserCallback(Callback):
    """Calls the user's function with the record of each step. A true value ends the job."""

    def __init__(self, function: Callable[[Any], object]) -> None:
        if not callable(function):
            raise InputError(f"The callback must be a function of one step, not {function!r}.")
        self._function = function
        self._reason: str | None = None

    def on_report(self, report: Report) -> None:
        if report.step is not None and self._function(report.step):
            self._reason = "callback"

    def reason_to_stop(self) -> str | None:
        return self._reason


class Checkpoints(Callback):
    """Saves a job at intervals, when it ends, and when it fails.

    Args:
        save: Stores the job with the given `stopped_by`. All ranks call it.
        every: Seconds between checkpoints, or 0 for every step. The interval is lengthened where
            saving would take more than `LARGEST_SHARE` of the time.
        ready: Whether the job has anything to save yet.
        saves_on_failure: Whether the job is still worth saving once it has failed.
    """

    LARGEST_SHARE = 0.1

    def __init__(
        self,
        save: Callable[[str], object],
        every: float,
        ready: Callable[[], bool] = lambda: True,
        *,
        saves_on_failure: bool = True,
    ) -> None:
        self._save = save
        self._every = every
        self._ready = ready
        self._saves_on_failure = saves_on_failure
        self._due = 0.0

    def on_report(self, report: Report) -> None:
        begun = time.monotonic()
        if not (self._ready() and agree(begun >= self._due)):
            return
        self._save("running")
        if self._every:
            now = time.monotonic()
            self._due = now + max(self._every, (now - begun) / self.LARGEST_SHARE)

    def on_end(self, stopped_by: str) -> None:
        self._save(stopped_by)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if isinstance(error, _FAILURES) and self._saves_on_failure and self._ready():
            with sharing_bras(False), suppress(*_FAILURES):  # the other ranks may be gone
                self._save("running")
