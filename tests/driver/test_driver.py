"""The runner and its folder, on a job that only counts."""

import errno
import fcntl
import json
import os
import signal
import time

import pytest

import nosd_torch as nosd
from nosd_torch.driver import clock, folder
from nosd_torch.driver.job import Job
from nosd_torch.driver.layouts import RUN
from nosd_torch.driver.loop import Report
from nosd_torch.driver.options import JobOptions
from nosd_torch.driver.records import json_file, reading, record_file
from nosd_torch.driver.runner import run_job
from nosd_torch.driver.signals import (
    Interrupted,
    absorbing_signals,
    cutting_off,
    holding_signals,
    interruptible,
)


class Counting(Job):
    layout = RUN

    def __init__(self, during_step=lambda number: None, **options):
        super().__init__(JobOptions.of(**options))
        self.during_step, self.done, self.saved = during_step, 0, []

    @property
    def has_state(self):
        return self.done > 0

    def resume(self, path):
        with reading(path / RUN.checkpoint) as record:
            self.done = record["done"]

    def work(self, stop):
        while self.done < 5 and not stop.reason:
            self.during_step(self.done + 1)
            self.done += 1
            yield Report(self.done, "counting", {"done": self.done}, step=self.done)
        return stop.reason or "counted"

    def files(self, stopped_by):
        self.saved.append(stopped_by)
        return {
            RUN.checkpoint: record_file(lambda: {"done": self.done}),
            RUN.summary: json_file(lambda: {"done": self.done}),
        }


def test_a_job_ends_by_itself_by_its_time_or_when_a_callback_asks():
    for options, reason, done in [
        ({"max_time": 1000}, "counted", 5),
        ({"max_time": 0}, "time", 1),
        ({"callback": lambda step: step == 2}, "callback", 2),
    ]:
        job = Counting(**options)
        assert (run_job(job), job.done) == (reason, done)


def test_reading_the_input_counts_for_at_most_half_of_a_limit():
    with clock.counting_from(time.monotonic() - 300):
        assert Counting(max_time=1000).limit == pytest.approx(700, abs=50)
        assert Counting(max_time=100).limit == 50


def test_checkpoints_come_at_intervals_at_the_end_and_after_a_failure(tmp_path):
    def fail_at_three(number):
        if number == 3:
            raise MemoryError

    job = Counting(out=tmp_path / "a", checkpoint_every=1000)
    run_job(job)
    assert job.saved == ["running", "counted"]
    job = Counting(fail_at_three, out=tmp_path / "b", checkpoint_every=0)
    with pytest.raises(MemoryError):
        run_job(job)
    assert job.saved == ["running"] * 3


def test_a_signal_in_an_inner_job_stops_the_outer_one_too():
    inner, reasons = Counting(lambda number: signal.raise_signal(signal.SIGTERM)), []
    with absorbing_signals():
        reasons.append(run_job(Counting(lambda _: reasons.append(run_job(inner)))))
    assert reasons == ["interrupt", "interrupt"] and inner.done == 1


def test_a_signal_ends_interruptible_work_at_once():
    reached = []
    with absorbing_signals(), holding_signals(), pytest.raises(Interrupted), interruptible():
        signal.raise_signal(signal.SIGTERM)
        reached.append(True)
    assert not reached


def test_a_time_limit_ends_interruptible_work_that_never_reports():
    with holding_signals(), cutting_off(time.monotonic() + 0.05):
        time.sleep(0.3)  # other work is left alone
        with pytest.raises(Interrupted), interruptible():
            pass
    cut = cutting_off(time.monotonic() + 0.2)
    with holding_signals(), cut, pytest.raises(Interrupted) as end, interruptible():
        for _ in range(6000):
            time.sleep(0.01)
    assert end.value.reason == "time"


def test_a_file_that_the_user_changes_during_the_job_is_kept(tmp_path):
    def edit(number):
        if number == 3:
            (tmp_path / RUN.summary).write_text("mine")

    with pytest.warns(nosd.NosdWarning, match="not replaced"):
        run_job(Counting(edit, out=tmp_path))
    assert (tmp_path / RUN.summary).read_text() == "mine"


def test_a_ledger_cannot_name_files_outside_its_folder(tmp_path):
    run_job(Counting(out=tmp_path / "job"))
    (tmp_path / "outside").write_bytes((tmp_path / "job" / RUN.summary).read_bytes())
    path = tmp_path / "job" / ".nosd-files.json"
    listed = json.loads(path.read_text())["run"]
    path.write_text(json.dumps({"run": listed | {"../outside": listed[RUN.summary]}}))
    run_job(Counting(out=tmp_path / "job", overwrite=True))
    assert (tmp_path / "outside").exists()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_locks_a_live_job_keeps_its_folder_and_a_dead_one_does_not(
    code, tmp_path, monkeypatch
):
    def no_locks(*_):
        raise OSError(code, os.strerror(code))

    def intrude(number):
        if number == 2:
            left.append((tmp_path / ".lease").read_bytes())
            with pytest.raises(nosd.InputError, match="Another run"):
                run_job(Counting(out=tmp_path, resume=True))

    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.setattr(folder, "LEASE_SECONDS", 1.0)
    left = []
    run_job(Counting(intrude, out=tmp_path, callback=lambda step: step == 3))
    (tmp_path / ".lease").write_bytes(left[0])  # as a killed job leaves it
    assert run_job(Counting(out=tmp_path, resume=True)) == "counted"
