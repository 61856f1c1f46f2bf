"""Every script in experiments/examples/ runs at a small size, and finds the right answer there."""

import logging.config
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from ase import units
from pyscf import fci, gto, mcscf, scf

EXAMPLES = Path(__file__).parents[1] / "experiments/examples"
HYDROGEN = "H 0 0 0; H 0 0 0.74"
HUBBARD_DIMER = 2 - 8**0.5  # the exact energy of two sites at U = 4


@pytest.fixture
def example(request, tmp_path, monkeypatch):
    """The `main` of the script that the test is named after."""
    monkeypatch.chdir(tmp_path)
    np.random.seed(0)
    torch.manual_seed(0)
    return runpy.run_path(EXAMPLES / f"{request.node.name.removeprefix('test_')}.py")["main"]


def full_ci(atom, basis="6-31g", **options):
    return fci.FCI(scf.RHF(gto.M(atom=atom, basis=basis, verbose=0, **options)).run()).kernel()[0]


def test_every_script_has_a_test():
    assert not [path.name for path in EXAMPLES.glob("*.py") if f"test_{path.stem}" not in globals()]


def test_atomisation(example):
    exact = 2 * full_ci("H", spin=1) - full_ci("H 0 0 0; H 0 0 1.4", unit="bohr")
    assert example("H", 1, 1.4, "6-31g") == pytest.approx(exact, abs=1e-3)


def test_casscf(example):
    pyscf, ours, large = example(HYDROGEN, "6-31g", small=(2, 2), large=(2, 4), n_dets=4)
    assert ours == pytest.approx(pyscf, abs=1e-6)
    assert large == pytest.approx(full_ci(HYDROGEN), abs=1e-4)


def test_extrapolation(example):
    exact = full_ci(example.__globals__["WATER"], "sto-3g", unit="bohr")
    assert example("sto-3g", sizes=(1, 2, 3), steps=25) == pytest.approx(exact, abs=1e-3)


def test_geometry(example, monkeypatch):
    monkeypatch.setattr(logging.config, "fileConfig", lambda *_, **__: None)  # geomeTRIC calls it
    lengths = example(HYDROGEN, "sto-3g", active=(2, 2), n_dets=1)
    assert lengths["nosd_torch"] == pytest.approx(lengths["PySCF"], abs=1e-4)


def test_hubbard(example):
    hopping = -np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0)
    interaction = np.zeros((4,) * 4)
    interaction[np.diag_indices(4, 4)] = 4.0
    exact = fci.direct_spin1.kernel(hopping, interaction, 4, 4)[0]
    assert example(4, n_dets=2, steps=30) == pytest.approx(exact, abs=1e-5)


def test_ipie_afqmc(example):
    errors = example(walkers=20, settling=0, sampling=8)
    assert abs(errors["nosd_torch"]) < 0.02


def test_jastrow(example):
    trained = example(HYDROGEN, walkers=200, steps=4, samples=5)
    assert trained.energy == pytest.approx(-1.16, abs=0.05)  # the exact energy is -1.1745


def test_neural_factor(example):
    trained = example(sites=2, n_dets=1, walkers=200, steps=15, samples=5)
    assert HUBBARD_DIMER - 4 * trained.error - 1e-6 < trained.energy < -0.5  # UHF has -0.5


def test_own_sampler(example):
    assert 2 < example(n_dets=1, n_walkers=100, moves=40) < 5


def test_pyqmc_dmc(example):
    vmc, dmc = example(HYDROGEN, steps=10, walkers=100, vmc_blocks=3, dmc_blocks=1)
    assert (vmc, dmc) == pytest.approx([full_ci(HYDROGEN)] * 2, abs=0.15)


def test_quench(example):
    assert example(sites=4, sizes=(4,), time_steps=3) == pytest.approx(1, abs=1e-4)


def test_dynamics(example):
    atoms, potential, total = example("sto-3g", steps=8, n_dets=2)
    assert total < 0.01 * potential
    placed = list(zip("HHH", atoms.positions, strict=True))
    mean_field = scf.RHF(gto.M(atom=placed, charge=1, verbose=0)).run()
    dipole = mean_field.dip_moment(verbose=0) * units.Debye
    assert atoms.get_dipole_moment() == pytest.approx(dipole, abs=0.02)


def test_excited_geometry(example):
    def exact(length):
        mf = scf.RHF(gto.M(atom=f"B 0 0 0; H 0 0 {length}", symmetry=True, verbose=0)).run()
        return mcscf.CASCI(mf, 5, 4).fix_spin_(ss=0).set(wfnsym="E1x").kernel()[0]

    length = example("sto-3g", n_dets=3, max_force=5e-4)
    assert exact(length) < min(exact(length - 0.003), exact(length + 0.003))
