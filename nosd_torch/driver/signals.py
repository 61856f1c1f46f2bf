"""Hold Ctrl-C and SIGTERM back until a job is saved, and end work that can be dropped."""

import _thread
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from nosd_torch.driver.clock import every
from nosd_torch.kernels.workers import rank_and_size, setting

_WAKE = signal.SIGURG  # makes the main thread look at the clock; programs ignore it by default
_WAKE_SECONDS = 0.1

# A new thread starts with the defaults, which suits signals: only the main thread gets them.
_caught: ContextVar[list[int] | None] = ContextVar("caught", default=None)
_interruptible: ContextVar[bool] = ContextVar("interruptible", default=False)
_absorbing: ContextVar[bool] = ContextVar("absorbing", default=False)
_cutoff: ContextVar[float] = ContextVar("cutoff", default=math.inf)


class Interrupted(KeyboardInterrupt):
    """Work that can be dropped was ended. The `reason` is "interrupt" for a signal, or "time"."""

    def __init__(self, reason: str) -> None:
        super().__init__()
        self.reason = reason


def signal_arrived() -> bool:
    """Whether a signal is being held back."""
    return bool(_caught.get())


def _interrupt_if_due() -> None:
    if _interruptible.get() and (signal_arrived() or time.monotonic() >= _cutoff.get()):
        raise Interrupted("interrupt" if signal_arrived() else "time")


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
        if number != _WAKE:
            caught.append(number)
        _interrupt_if_due()

    token = _caught.set(caught)
    previous = {x: signal.signal(x, note) for x in (signal.SIGINT, signal.SIGTERM, _WAKE)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _caught.reset(token)
        if caught and not _absorbing.get():
            signal.raise_signal(caught[0])


@contextmanager
def cutting_off(moment: float) -> Iterator[None]:
    """End `interruptible` work from this reading of `time.monotonic` on.

    Only within `holding_signals`, and so on the main thread, can work be ended half-way.
    """
    if math.isinf(moment):
        yield
        return
    is_handled = _caught.get() is not None

    def wake() -> None:
        if is_handled and time.monotonic() >= moment:
            _thread.interrupt_main(_WAKE)

    with setting(_cutoff, min(moment, _cutoff.get())), every(_WAKE_SECONDS, wake):
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """Mark work that may last many steps and can be dropped. `Interrupted` may be raised in it.

    Several ranks cannot leave a collective operation at different moments, so they finish the work.
    """
    with setting(_interruptible, rank_and_size()[1] == 1):
        _interrupt_if_due()
        yield


@contextmanager
def absorbing_signals() -> Iterator[None]:
    """Within this block, a signal that has stopped a job is not passed on afterwards.

    The command line uses it, so that it can print the summary and exit with status 0.
    """
    with setting(_absorbing, True):
        yield
