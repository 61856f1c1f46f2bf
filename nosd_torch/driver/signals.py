"""Hold Ctrl-C and SIGTERM back until a job is saved."""

import signal
import threading
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import TypeVar, cast

from nosd_torch.kernels.workers import rank_and_size

_T = TypeVar("_T")
_U = TypeVar("_U")

# A new thread starts with the defaults, which suits signals: only the main thread gets them.
_caught: ContextVar[list[int] | None] = ContextVar("caught", default=None)
_interruptible: ContextVar[bool] = ContextVar("interruptible", default=False)
_absorbing: ContextVar[bool] = ContextVar("absorbing", default=False)


class Interrupted(KeyboardInterrupt):
    """A signal has ended an `interruptible` block."""


@contextmanager
def _set(variable: ContextVar[bool]) -> Iterator[None]:
    token = variable.set(True)
    try:
        yield
    finally:
        variable.reset(token)


def signal_arrived() -> bool:
    """Whether a signal is being held back."""
    return bool(_caught.get())


@contextmanager
def holding_signals() -> Iterator[None]:
    """Note signals, and on leaving pass the first one on to the program's own handler.

    Blocks may be nested, and then share what they catch. A second Ctrl-C interrupts at once.
    """
    if _caught.get() is not None or threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and caught:
            raise KeyboardInterrupt
        caught.append(number)
        if _interruptible.get():
            raise Interrupted

    token = _caught.set(caught)
    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _caught.reset(token)
        if caught and not _absorbing.get():
            signal.raise_signal(caught[0])


@contextmanager
def interruptible() -> Iterator[None]:
    """Mark work that may last many steps and can be dropped: a signal raises `Interrupted` in it.

    Several ranks cannot leave a collective operation at different moments, so they finish the work.
    """
    if rank_and_size()[1] > 1:
        yield
        return
    with _set(_interruptible):
        if signal_arrived():
            raise Interrupted
        yield


def droppable(work: Generator[_U, None, _T]) -> Generator[_U, None, _T]:
    """The same work, `interruptible` while it runs but not while it has yielded."""
    while True:
        try:
            with interruptible():
                progress = next(work)
        except StopIteration as end:
            return cast(_T, end.value)
        yield progress


@contextmanager
def absorbing_signals() -> Iterator[None]:
    """Within this block, a signal that has stopped a job is not passed on afterwards.

    The command line uses it, so that it can print the summary and exit with status 0.
    """
    with _set(_absorbing):
        yield
