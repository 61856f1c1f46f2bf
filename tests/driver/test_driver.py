"""The driver and its callbacks, on a job that only counts."""

import signal
import time

import pytest

from nosd_torch.driver.callbacks import Checkpoints, Interrupts, TimeLimit, UserCallback
from nosd_torch.driver.loop import Report, drive
from nosd_torch.driver.signals import Interrupted, absorbing_signals, interruptible


def counting(done, during_step=lambda number: None):
    def job(stop):
        for number in range(1, 6):
            during_step(number)
            done.append(number)
            yield Report(number, "counting", step=number)
            if stop.reason:
                return stop.reason
        return "counted"

    return job


def test_a_job_ends_by_itself_or_when_a_callback_asks():
    done = []
    assert drive(counting(done), []) == "counted" and len(done) == 5
    done = []
    assert drive(counting(done), [UserCallback(lambda step: step == 2)]) == "callback"
    assert done == [1, 2]


def test_a_time_limit_keeps_the_reserve_free():
    deadline = time.monotonic() + 1000
    assert drive(counting([]), [TimeLimit(deadline)]) == "counted"
    assert drive(counting([]), [TimeLimit(deadline, reserve=lambda: 2000)]) == "time"


def test_checkpoints_come_at_intervals_at_the_end_and_after_a_failure():
    def fail_at_three(number):
        if number == 3:
            raise MemoryError

    saved = []
    drive(counting([]), [Checkpoints(saved.append, every=1000)])
    assert saved == ["running", "counted"]
    saved = []
    with pytest.raises(MemoryError):
        drive(counting([], fail_at_three), [Checkpoints(saved.append, every=0)])
    assert saved == ["running"] * 3


def test_a_signal_in_an_inner_job_stops_the_outer_one_too():
    inner_steps, reasons = [], []

    def inner_job(_):
        job = counting(inner_steps, lambda number: signal.raise_signal(signal.SIGTERM))
        reasons.append(drive(job, [Interrupts()]))

    with absorbing_signals():
        reasons.append(drive(counting([], inner_job), [Interrupts()]))
    assert reasons == ["interrupt", "interrupt"] and inner_steps == [1]


def test_a_signal_ends_interruptible_work_at_once():
    reached = []
    with absorbing_signals(), Interrupts(), pytest.raises(Interrupted), interruptible():
        signal.raise_signal(signal.SIGTERM)
        reached.append(True)
    assert not reached
