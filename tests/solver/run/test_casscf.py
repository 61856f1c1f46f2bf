"""CASSCF and NEVPT2 within a run, against PySCF's."""

import json
import shutil
import time

import numpy as np
import pytest
from pyscf import mcscf, mrpt, scf

import nosd_torch as nosd
from nosd_torch.observables.densities import mean_densities
from nosd_torch.optim.orbital_step import Rotation, rotate_orbitals
from nosd_torch.solver.policies.orbitals import OrbitalPolicy, Rotations
from nosd_torch.solver.run import alternation
from nosd_torch.solver.run.store import read_checkpoint
from tests import systems
from tests.stored import STORED

FORMAT_4 = STORED / "run4"
STRETCHED = "Li 0 0 0; H 0 0 2.4"


@pytest.mark.parametrize("fitted", [False, True])
def test_a_default_run_gives_the_total_energy_of_pyscf(fitted):
    mf = systems.mean_field(systems.WATER, "6-31g", spin=2)
    if fitted:
        mf = scf.ROHF(mf.mol).density_fit("def2-universal-jkfit").run()
    result = nosd.solve(nosd.Hamiltonian.from_pyscf(mf, active=(4, 4)), casscf=True, nevpt2=True)
    mc = mcscf.CASSCF(mf, 4, 4).run()
    assert result.converged and result.energy == pytest.approx(mc.e_tot, abs=2e-5)
    assert result.total_energy == pytest.approx(mc.e_tot + mrpt.NEVPT(mc).kernel(), abs=2e-4)
    assert result.total_energy == result.estimate + result.nevpt2
    assert nosd.energy(result.state, result.hamiltonian).item() == pytest.approx(result.energy)


def test_several_roots_share_their_orbitals_and_outlast_a_stop(tmp_path):
    mf = systems.mean_field(STRETCHED, "6-31g")
    ham = nosd.Hamiltonian.from_pyscf(mf, active=(2, 2))
    roots_seen = set()

    def is_second_round(step):
        roots_seen.add(step.root)
        return step.root == 0 and 1 in roots_seen

    with pytest.warns(nosd.NosdWarning, match="orbitals have not converged"):
        nosd.solve(ham, 2, roots=2, casscf=True, out=tmp_path, callback=is_second_round)
    assert len(read_checkpoint(tmp_path).unmixed_roots) == 2
    result = nosd.solve(ham, out=tmp_path, resume=True)
    mc = mcscf.CASSCF(mf, 2, 2).fix_spin_(ss=0).state_average_([0.5, 0.5]).run()
    assert np.mean(result.energies) == pytest.approx(mc.e_tot, abs=2e-6)


def test_no_default_limit_ends_the_orbitals_but_a_stall_does(monkeypatch):
    mf = systems.mean_field(STRETCHED, "6-31g")
    ham = nosd.Hamiltonian.from_pyscf(mf, active=(2, 2))

    def beyond_the_limit(*arguments):
        monkeypatch.setattr(time, "monotonic", lambda clock=time.monotonic: clock() + 1e4)
        return rotate_orbitals(*arguments)

    monkeypatch.setattr(alternation, "rotate_orbitals", beyond_the_limit)
    result = nosd.solve(ham, casscf=True)
    assert result.converged
    assert result.energy == pytest.approx(mcscf.CASSCF(mf, 2, 2).kernel()[0], abs=2e-6)
    monkeypatch.setattr(alternation, "rotate_orbitals", lambda x, *_: Rotation(x, 0.0, 0.1))
    with pytest.warns(nosd.NosdWarning, match="orbitals have not converged"):
        stuck = nosd.solve(ham, casscf=True, accuracy=1e-3)
    assert stuck.stopped_by == "stall" and stuck.fell_short and not stuck.converged


def test_many_rotations_leave_the_orbitals_orthonormal():
    mf = systems.mean_field(STRETCHED)
    ham = nosd.Hamiltonian.from_pyscf(mf, active=(2, 2))
    densities = mean_densities([nosd.solve(ham, 2, steps=10).state])
    for _ in range(20):
        ham = rotate_orbitals(ham, densities, 1e-12).ham
    active = ham.molecule.mo_coeff
    np.testing.assert_allclose(active.T @ mf.get_ovlp() @ active, np.eye(2), atol=1e-12)


def test_a_run_that_is_cut_short_resumes_with_its_orbitals(tmp_path):
    mf = systems.mean_field(STRETCHED, "6-31g")
    ham = nosd.Hamiltonian.from_pyscf(mf, active=(2, 2))
    lowest_with_first_orbitals = mcscf.CASCI(mf, 2, 2).kernel()[0]

    def has_rotated(step):
        return step.energy < lowest_with_first_orbitals - 1e-3

    with pytest.warns(nosd.NosdWarning, match="orbitals have not converged"):
        cut = nosd.solve(ham, 2, casscf=True, out=tmp_path, callback=has_rotated)
    stored = nosd.load(tmp_path)
    assert not stored.converged and stored.orbitals_converged is False
    assert nosd.energy(stored.state, stored.hamiltonian).item() == pytest.approx(cut.energy)
    resumed = nosd.solve(ham, out=tmp_path, resume=True)
    assert resumed.history[: cut.steps] == cut.history and resumed.orbitals_converged
    assert resumed.energy == pytest.approx(mcscf.CASSCF(mf, 2, 2).kernel()[0], abs=1e-6)
    again = nosd.Hamiltonian.from_pyscf(mf, active=f"{tmp_path}/orbitals.molden:2-3")
    assert nosd.solve(again, 2).energy == pytest.approx(resumed.energy, abs=1e-6)


def test_a_run_of_format_4_opens_whole_and_resumes(tmp_path):
    """LiH at 2.4 angstrom in 6-31G: CASSCF with two electrons in two orbitals, and NEVPT2."""
    result = nosd.load(FORMAT_4)
    stored = json.loads((FORMAT_4 / "summary.json").read_text())
    assert nosd.energy(result.state, result.hamiltonian).item() == pytest.approx(stored["energy"])
    assert nosd.nevpt2(result.state, result.hamiltonian) == pytest.approx(stored["nevpt2"])
    for key in ("total_energy", "active_space", "orbitals_converged"):
        assert result.summary()[key] == stored[key]
    shutil.copytree(FORMAT_4, tmp_path / "run")
    resumed = nosd.solve(result.hamiltonian, steps=2, out=tmp_path / "run", resume=True)
    assert resumed.energy == pytest.approx(result.energy, abs=1e-6)


def test_a_resumed_run_keeps_its_correction_and_its_frozen_core(tmp_path):
    mf = systems.mean_field(STRETCHED)
    ham = nosd.Hamiltonian.from_pyscf(mf, active=(2, 2))
    first = nosd.solve(ham, 2, nevpt2=True, out=tmp_path)
    assert nosd.solve(ham, steps=0, out=tmp_path, resume=True).nevpt2 == first.nevpt2
    frozen = nosd.Hamiltonian.from_pyscf(mf, active=(2, 2), frozen=1)
    with pytest.raises(nosd.InputError, match="frozen core"):
        nosd.solve(frozen, nevpt2=True, out=tmp_path, resume=True)


def test_both_need_an_active_space():
    for flag in ("casscf", "nevpt2"):
        with pytest.raises(nosd.InputError, match="needs an active space"):
            nosd.solve(systems.molecule(systems.LIH), **{flag: True})


@pytest.mark.parametrize(
    "changes, action",
    [
        ({}, "rotate"),
        ({"last_gain": 1e-4}, "grow"),
        ({"last_gain": 1e-7}, "grow"),
        ({"last_gain": 1e-7, "may_grow": False}, "settle"),
        ({"last_gain": 1e-7, "growth_gain": 1e-2, "gain_at_size": 1e-6}, "settle"),
        ({"is_late": True}, "run out of time"),
        ({"number": 1000}, "rotate"),
        ({"idle": 20}, "give up"),
        ({"was_cut_short": True, "last_gain": 1e-12, "may_grow": False}, "run out of time"),
        ({"last_gain": 0.0, "may_grow": False, "gradient_norm": 0.1}, "give up"),
    ],
)
def test_the_sum_grows_as_the_orbitals_settle(changes, action):
    seen = Rotations(3, 1e-2, 5e-2, float("inf"), may_grow=True)
    assert OrbitalPolicy().decide(seen._replace(**changes), 1e-6).action == action
