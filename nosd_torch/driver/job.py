"""What the runner needs of a job."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Generic, TypeVar

from nosd_torch.driver.clock import seconds_left_of
from nosd_torch.driver.displays import Log
from nosd_torch.driver.layouts import Layout
from nosd_torch.driver.loop import Stop, Work, until
from nosd_torch.driver.options import JobOptions
from nosd_torch.driver.records import Files
from nosd_torch.driver.signals import Interrupted, cutting_off

_Options = TypeVar("_Options", bound=JobOptions)

_GRACE = 0.04  # the share of its limit that a job has to finish a piece of work, once time is up
_LEAST_CUTOFF = 5.0  # seconds; under a shorter limit, a job could not even make a first state


class Job(ABC, Generic[_Options]):
    """One call of `solve` or of its siblings. A job may run others as parts of its own work.

    Attributes:
        layout: The files that it may write.
        inputs: The files that it reads, which must not be replaced.
        log: Where its curves for TensorBoard go.
        unit: What the progress bar counts.
        total: How many of those there will be, if that is known.
        saves_on_failure: Whether it is still worth saving once it has failed.
        limit: The seconds that this call may take, or infinity.
        started: The reading of `time.monotonic` at which it began.
        origin: The reading from which its seconds count. A resumed job moves it back.
    """

    layout: Layout
    inputs: Sequence[Path] = ()
    log = Log()
    unit = "steps"
    total: int | None = None
    saves_on_failure = True

    def __init__(self, options: _Options) -> None:
        self.options = options
        self.started = self.origin = time.monotonic()
        self.limit = math.inf if options.max_time is None else seconds_left_of(options.max_time)

    @property
    def seconds(self) -> float:
        """The time of the job so far, over all resumptions."""
        return time.monotonic() - self.origin

    @property
    @abstractmethod
    def has_state(self) -> bool:
        """Whether there is anything to save yet."""

    @abstractmethod
    def resume(self, folder: Path) -> None:
        """Take up the checkpoint in a folder, or refuse if it rests on anything else."""

    @abstractmethod
    def work(self, stop: Stop) -> Work[str]:
        """Do the job, and return why it ended."""

    @abstractmethod
    def files(self, stopped_by: str) -> Files:
        """The checkpoint and all that goes with it. All ranks must call this together.

        `stopped_by` is "running" before the job has ended.
        """

    def run(self, stop: Stop) -> Work[str]:
        """The work within the time limit. It raises `Interrupted` only if there is no state."""
        deadline = self.started + self.limit
        grace = max(_GRACE * self.limit, _LEAST_CUTOFF - self.limit)
        try:
            with cutting_off(deadline + grace):
                return (yield from until(deadline, self.work, stop))
        except Interrupted as end:
            if not self.has_state:
                raise
            return end.reason
