"""`run_vmc`: its checks, its callback, its signals, and the runs of earlier releases."""

import os
import shutil
import signal

import pytest

import nosd_torch as nosd
from nosd_torch.driver.signals import absorbing_signals
from nosd_torch.errors import NosdWarning
from nosd_torch.jobs.sampling.job import run_vmc
from nosd_torch.vmc.real_space import moves
from tests import systems
from tests.stored import STORED

UNTRAINED = {"walkers": 64, "train_steps": 0, "joint_steps": 0}


@pytest.fixture(scope="module")
def helium_and_proton(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    ham = systems.molecule("H 0 0 0; He 0 0 6", "6-31g", charge=1)
    nosd.solve(ham, 1, symmetry="none", steps=10, out=folder)
    return folder


def test_separated_fragments_end_below_the_bare_energy(helium_and_proton, tmp_path):
    summary = run_vmc(
        helium_and_proton, out=tmp_path, walkers=200, train_steps=10, joint_steps=0, samples=20
    )
    assert summary["sampler_check"] == summary["bound_check"] == "passed"
    helium = -2.903724  # Pekeris, Phys. Rev. 115, 1216 (1959)
    assert helium - 4 * summary["error"] < summary["energy"] < summary["bare_energy"]


def test_an_excited_root_stays_excited_also_when_it_is_resumed(tmp_path):
    """Without the penalty, this training ends near the 1s state of Li2+, at -9/2 Ha."""
    ham = systems.molecule("Li 0 0 0", spin=1, charge=2)
    nosd.solve(ham, 1, roots=2, real=True, steps=10, out=tmp_path)
    options = {"root": 1, "walkers": 200, "train_steps": 50, "joint_steps": 50, "samples": 20}
    with pytest.warns(NosdWarning, match="no energy yet"):
        run_vmc(tmp_path, callback=lambda step: step.number == 2, **options)
    summary = run_vmc(tmp_path, resume=True, **options)
    assert -9 / 8 - 3 * summary["error"] < summary["energy"] < summary["bare_energy"]


def test_a_sampler_that_sticks_on_the_wrong_atom_is_caught(
    helium_and_proton, tmp_path, monkeypatch
):
    start = moves.PositionMoves.start
    monkeypatch.setattr(moves, "_JUMP_SHARE", 0.0)
    monkeypatch.setattr(moves, "_WIDEST", 0.01)
    monkeypatch.setattr(moves.PositionMoves, "start", lambda *given: 0.1 * start(*given))
    with pytest.warns(NosdWarning) as warnings:
        summary = run_vmc(helium_and_proton, out=tmp_path, samples=2, **UNTRAINED)
    assert summary["sampler_check"] == summary["bound_check"] == "failed"
    first, second = (str(x.message) for x in warnings)
    assert "failed its check" in first and "far above" in second
    with pytest.warns(NosdWarning) as warnings:
        assert run_vmc(helium_and_proton, out=tmp_path, samples=2, resume=True) == summary | {
            "seconds": pytest.approx(summary["seconds"], abs=60)
        }
    assert [str(x.message) for x in warnings] == [first, second]


def test_a_callback_sees_each_step_and_a_signal_keeps_the_samples(helium_and_proton, tmp_path):
    steps = []

    def watch(step):
        steps.append(step)
        return step.number == 3

    options = UNTRAINED | {"train_steps": 1, "out": tmp_path}
    summary = run_vmc(helium_and_proton, callback=watch, **options)
    assert [x.stage for x in steps] == ["training", "sampling", "sampling"]
    assert (summary["stopped_by"], summary["energy"]) == ("callback", steps[-1].energy)
    with absorbing_signals():
        summary = run_vmc(
            helium_and_proton,
            resume=True,
            callback=lambda _: os.kill(os.getpid(), signal.SIGTERM),
            **options,
        )
    assert (summary["stopped_by"], summary["samples"]) == ("interrupt", 3)


def test_a_missing_run_leaves_no_folder(tmp_path):
    with pytest.raises(nosd.InputError, match="no stored run"):
        run_vmc(tmp_path / "typo")
    assert not list(tmp_path.iterdir())


def test_a_vmc_run_of_format_2_opens_and_resumes(tmp_path):
    """The fixture holds 20 samples of H2. Never write it again."""
    folder = shutil.copytree(STORED / "vmc2", tmp_path / "vmc")
    assert nosd.load_vmc(folder).weights.any()
    stored = run_vmc(tmp_path, resume=True, samples=20)
    assert stored["energy"] == pytest.approx(-1.1729570685, abs=1e-9)
    more = run_vmc(tmp_path, resume=True, samples=30)
    assert (more["samples"], more["train_steps"], more["sampler_check"]) == (30, 15, None)
    assert abs(more["energy"] - stored["energy"]) < 3 * stored["error"]
