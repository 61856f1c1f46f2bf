"""nosd vmc trains, samples, resumes, shares its walkers, and leaves a module behind."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import nosd_torch as nosd
from nosd_torch import vmc
from nosd_torch.cli.main import main
from nosd_torch.driver.events import last_step
from tests import systems
from tests.stored import STORED

SMALL = ["--walkers", "200", "--train-steps", "12", "--joint-steps", "3", "--json"]


@pytest.fixture
def run(tmp_path):
    ham = systems.molecule("H 0 0 0; H 0 0 0.74", "6-31g")
    nosd.solve(ham, 1, symmetry="none", steps=20, out=tmp_path / "h2")
    return str(tmp_path / "h2")


def summary(capsys, *words):
    assert main(["vmc", *words]) == 0
    return json.loads(capsys.readouterr().out)


def test_train_sample_resume_and_load(run, capsys):
    first = summary(capsys, run, *SMALL, "--samples", "30")
    assert first["energy"] < first["bare_energy"] - 3 * first["error"]
    assert (first["sampler_check"], first["bound_check"]) == ("passed", "passed")
    assert first["energy"] > -1.17448 - 3 * first["error"]  # exact, by Kolos and Wolniewicz
    more = summary(capsys, run, "--json", "--resume", "--error", str(0.7 * first["error"]))
    assert (more["stopped_by"], more["train_steps"]) == ("error", 15) and more["samples"] > 30
    assert last_step(Path(run, "vmc", "tensorboard")) == 15 + more["samples"]
    found = vmc.estimate(vmc.Sampler(nosd.load_vmc(run), nosd.load(run).hamiltonian, 200), 30)
    assert abs(found.energy - more["energy"]) < 4 * found.error


def test_a_run_cut_short_in_training_goes_on(run, capsys):
    assert summary(capsys, run, *SMALL, "--max-time", "1e-6")["energy"] is None
    assert summary(capsys, run, "--json", "--resume", "--samples", "2")["train_steps"] == 15


@pytest.mark.parametrize(
    "words, advice",
    [
        ([], "--overwrite"),
        (["--resume", "--walkers", "64"], "walkers 200"),
        (["--error", "0"], "positive"),
        (["--overwrite", "--root", "1"], "--root from 0"),
    ],
)
def test_bad_requests_lose_nothing(run, capsys, words, advice):
    summary(capsys, run, *SMALL, "--max-time", "1e-6")
    before = Path(run, "vmc", "vmc.pt").read_bytes()
    assert main(["vmc", run, *words]) == 2 and advice in capsys.readouterr().err
    assert Path(run, "vmc", "vmc.pt").read_bytes() == before


def test_a_run_of_format_1_is_sampled(tmp_path, capsys):
    run = shutil.copytree(STORED / "run1", tmp_path / "old")
    found = summary(capsys, str(run), *SMALL, "--max-dets", "4", "--samples", "5")
    assert found["n_written_out"] <= 4 and abs(found["energy"] - found["bare_energy"]) < 0.3


def test_two_ranks_share_the_walkers(run, capsys):
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--standalone",
    ]
    words = [*launch, "-m", "--", "nosd_torch", "vmc", run, *SMALL, "--samples", "20"]
    shared = json.loads(subprocess.run(words, capture_output=True, check=True).stdout)
    assert shared["energy"] < shared["bare_energy"] - 3 * shared["error"]
    assert len(torch.load(Path(run, "vmc", "vmc.pt"))["positions"].unique(dim=0)) == 200
    assert summary(capsys, run, "--json", "--resume", "--samples", "22")["samples"] == 22
