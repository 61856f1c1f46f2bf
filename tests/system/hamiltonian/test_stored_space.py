"""A run's active space, carried to another spin, charge or geometry."""

import numpy as np
import pytest
from pyscf import mcscf
from scipy.spatial.transform import Rotation

import nosd_torch as nosd
from tests import systems
from tests.system.orbitals.test_selection import exact, xyz


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    ham = nosd.Hamiltonian.from_pyscf(systems.mean_field(systems.WATER, "6-31g"), active=(2, 2))
    return folder, nosd.solve(ham, 2, steps=2, casscf=True, tolerance=1e-4, out=folder)


def water(folder, matrix):
    mol = systems.mean_field(systems.WATER, "6-31g").mol
    positions = mol.atom_coords(unit="angstrom") @ matrix + 1
    return xyz(
        folder, ";".join(f"{s} {x} {y} {z}" for s, (x, y, z) in zip("OHH", positions, strict=True))
    )


@pytest.mark.parametrize("charge, spin", [(0, 2), (1, 1)])
def test_another_spin_or_charge_in_another_orientation(run, tmp_path, charge, spin):
    folder, result = run
    path = water(tmp_path, Rotation.from_rotvec([0.4, 1.1, -2.0]).as_matrix())
    space = result.hamiltonian.molecule.orbitals
    counts = (2 - charge + spin) // 2, (2 - charge - spin) // 2
    mc = mcscf.CASCI(systems.mean_field(systems.WATER, "6-31g"), 2, counts, ncore=4)
    mc.check_sanity = lambda: mc
    expected = mc.kernel(np.hstack([space.core, space.active, space.external]))[0]
    for active in (result, result.hamiltonian, str(folder)):
        ham = nosd.Hamiltonian.from_xyz(path, "6-31g", charge=charge, spin=spin, active=active)
        assert exact(ham) == pytest.approx(expected, abs=1e-6)
    assert {folder / "state.pt", folder / "hamiltonian.pt"} <= set(ham.input_files)


def test_orbitals_without_casscf_hold_the_mean_field_of_another_geometry(tmp_path):
    first = nosd.Hamiltonian.from_pyscf(systems.mean_field(systems.WATER, "6-31g"), active="auto")
    path = water(tmp_path, 1.15 * np.eye(3))
    ham = nosd.Hamiltonian.from_xyz(path, "6-31g", active=first)
    assert (ham.n_orbitals, ham.n_electrons) == (first.n_orbitals, first.n_electrons)
    assert ham.reference_energy == pytest.approx(systems.mean_field(str(path), "6-31g").e_tot)


@pytest.mark.parametrize(
    "atoms, basis, options, message",
    [
        (systems.LIH, "6-31g", {}, "other atoms"),
        (systems.WATER, "3-21g", {}, "other basis"),
        (systems.WATER, "6-31g", {"spin": 4}, "all 4 unpaired"),
    ],
)
def test_a_run_that_does_not_fit_is_refused(run, tmp_path, atoms, basis, options, message):
    with pytest.raises(nosd.InputError, match=message):
        nosd.Hamiltonian.from_xyz(xyz(tmp_path, atoms), basis, active=run[0], **options)


def test_a_run_without_orbitals_is_refused(tmp_path):
    mf = systems.mean_field(systems.LIH)
    for active, message in (
        (tmp_path, "no stored run"),
        (nosd.Hamiltonian.hubbard(2, 1.0), "integrals only"),
    ):
        with pytest.raises(nosd.InputError, match=message):
            nosd.Hamiltonian.from_pyscf(mf, active=active)
