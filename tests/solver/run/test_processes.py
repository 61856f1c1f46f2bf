"""Real processes: signals, kills and ranks."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from itertools import takewhile
from pathlib import Path

import pytest

import nosd_torch as nosd
from tests.solver.run import ranks

ROOT = Path(__file__).parents[3]
ENDLESS = [
    "--basis",
    "6-31g",
    "--dets",
    "4",
    "--tolerance",
    "0",
    "--checkpoint-every",
    "0",
    "--json",
]
QUIET = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


@pytest.fixture
def start():
    processes = []

    def launch(*arguments, **variables):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | {"text": True}
        processes.append(
            subprocess.Popen(
                [sys.executable, *map(str, arguments)],
                cwd=ROOT,
                env=os.environ | QUIET | variables,
                **pipes,
            )
        )
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture
def command(tmp_path):
    (tmp_path / "a.xyz").write_text("Li 0 0 0\nH 0 0 1.6\n")
    return ["-m", "nosd_torch", "run", tmp_path / "a.xyz", "--out", tmp_path / "run", *ENDLESS]


def steps_beyond(folder, done, process):
    for _ in range(6000):
        assert process.poll() is None, process.communicate()[1]
        if (folder / "summary.json").exists() and (
            steps := json.loads((folder / "summary.json").read_text())["steps"]
        ) > done:
            return steps
        time.sleep(0.02)
    raise TimeoutError


def test_signals_save_and_exit_cleanly(start, command, tmp_path):
    # One process takes both signals in turn, which saves an import of torch.
    script = """
import runpy, sys
from nosd_torch.cli.main import main
assert main(sys.argv[1:]) == 0
print(flush=True)
input()
runpy.run_module("nosd_torch", run_name="__main__")
"""
    process, done = start("-c", script, *command[2:], "--resume"), 2
    for number in (signal.SIGINT, signal.SIGTERM):
        steps_beyond(tmp_path / "run", done, process)
        process.send_signal(number)
        summary = json.loads("".join(takewhile(str.strip, process.stdout)))
        assert summary["stopped_by"] == "interrupt"
        assert summary["energy"] == nosd.load(tmp_path / "run").energy
        done = summary["steps"]
        if number == signal.SIGINT:
            print(file=process.stdin, flush=True)
    assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode == 0


def test_ten_kills_lose_only_the_last_step(start, command, tmp_path):
    # Forking each victim from one warm process saves ten imports of torch. It takes one step.
    script = """
import contextlib, gc, os, sys
from nosd_torch.cli.main import main
with contextlib.redirect_stdout(sys.stderr):
    assert main([*sys.argv[1:], "--steps", "1"]) == 0
gc.freeze()
while True:
    if (child := os.fork()) == 0:
        print(os.getpid(), flush=True)
        os._exit(main(sys.argv[1:]))
    assert os.waitpid(child, 0)[1] == 9
    print("dead", flush=True)
    os.kill(os.getpid(), __import__("signal").SIGSTOP)
"""
    parent, rng = start("-c", script, *command[2:], "--resume", NOSD_FUSED="0"), random.Random(0)
    done, energy = 1, 0.0
    for _ in range(10):
        victim = int(parent.stdout.readline())
        try:
            seen = steps_beyond(tmp_path / "run", done, parent)
            time.sleep(rng.uniform(0, 0.1))
        finally:
            os.kill(victim, signal.SIGKILL)
        assert parent.stdout.readline() == "dead\n"
        os.waitpid(parent.pid, os.WUNTRACED)
        result = nosd.load(tmp_path / "run")
        assert result.steps >= seen and result.energy <= energy + 1e-9
        done, energy = result.steps, result.energy
        if _ < 9:
            parent.send_signal(signal.SIGCONT)


def test_two_ranks_agree_with_one_process(start, tmp_path):
    processes = [start("-m", ranks.__name__, tmp_path / "meeting", rank) for rank in (0, 1)]
    expected = ranks.compute()
    for process in processes:
        output, errors = process.communicate(timeout=120)
        assert process.returncode == 0, errors
        assert json.loads(output.splitlines()[-1]) == pytest.approx(expected, abs=1e-10, rel=0)


def test_a_dead_rank_ends_the_job_and_leaves_a_checkpoint(start, command, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": str(probe.getsockname()[1]),
            "WORLD_SIZE": "2",
        }
    first, second = (start(*command, RANK=str(rank), **meeting) for rank in (0, 1))
    seen = steps_beyond(tmp_path / "run", 3, first)
    second.kill()
    errors = first.communicate(timeout=60)[1]
    assert first.returncode == 1 and "--resume" in errors and "Traceback" not in errors
    result = nosd.load(tmp_path / "run")
    assert result.steps >= seen and result.energy < result.hamiltonian.reference_energy + 0.1
