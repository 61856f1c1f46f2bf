"""Time limits, and what has to happen on time while a job is busy."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from nosd_torch.kernels.workers import setting

_command_began: ContextVar[float] = ContextVar("command_began", default=math.inf)


@contextmanager
def counting_from(moment: float) -> Iterator[None]:
    """Let time limits count from this reading of `time.monotonic`, at which a command began."""
    with setting(_command_began, moment):
        yield


def seconds_left_of(limit: float) -> float:
    """What a job gets of a time limit, once its command has read the input.

    It gets at least half, or a job with a slow mean field could be resumed for ever in vain.
    """
    return max(limit / 2, limit - max(0.0, time.monotonic() - _command_began.get()))


@contextmanager
def every(seconds: float, action: Callable[[], object]) -> Iterator[None]:
    """Within this block, call a function at intervals, from another thread."""
    has_ended = threading.Event()

    def repeat() -> None:
        while not has_ended.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()
