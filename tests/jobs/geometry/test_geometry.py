"""The ASE calculator and `nosd relax`, against full CI."""

import json
import sys

import ase.io
import numpy as np
import pytest
from ase import units
from pyscf import gto
from scipy.optimize import minimize_scalar

import nosd_torch as nosd
from nosd_torch.cli.main import main
from nosd_torch.jobs.geometry.frequencies import STEP, displacements, wavenumbers
from tests import systems

TRIANGLE = "3\ncharge=1\nH 0 0 0\nH 0 0.5 0.8\nH 0 -0.5 0.8\n"


def triangle_energy(side):
    atoms = f"H 0 0 0; H 0 {side / 2} {side * 0.75**0.5}; H 0 {-side / 2} {side * 0.75**0.5}"
    return systems.full_ci(atoms, charge=1)


def test_a_relaxation_that_is_resumed_ends_on_the_minimum_with_its_frequencies(tmp_path, capsys):
    (tmp_path / "h3.xyz").write_text(TRIANGLE)
    out = tmp_path / "out"
    command = ["relax", str(tmp_path / "h3.xyz"), "--basis", "sto-3g", "--out", str(out), "--json"]
    command += ["--dets", "2"]
    assert main([*command, "--max-geometries", "1"]) == 0
    assert json.loads(capsys.readouterr().out)["stopped_by"] == "steps"
    assert main([*command, "--resume", "--spin", "2"]) == 2
    assert main([*command, "--resume", "--irrep", "B2"]) == 2
    assert main([*command, "--resume", "--frequencies"]) == 0
    found = json.loads(capsys.readouterr().out)

    side = minimize_scalar(triangle_energy, (0.9, 1.0), tol=1e-5).x
    frames = ase.io.read(out / "trajectory.xyz", ":")
    assert found["converged"] and len(frames) == found["steps"] + 1
    assert frames[-1].get_all_distances()[np.triu_indices(3, 1)] == pytest.approx(side, abs=1e-3)
    # In the breathing mode, each atom moves by 1 / sqrt(3) of the change of a side.
    curvature = (
        sum(w * triangle_energy(side + x) for w, x in ((1, -0.01), (-2, 0), (1, 0.01))) / 1e-4
    )
    frequency = np.sqrt(curvature * units.Hartree / 1.008) * units._hbar * units.J * units.s
    first, second, breathing = found["frequencies"]
    assert breathing == pytest.approx(frequency / units.invcm, abs=10)
    assert first == pytest.approx(second, abs=10)
    assert nosd.load(out).energy == pytest.approx(found["energy"])
    assert nosd.Hamiltonian.from_xyz(out / "relaxed.xyz", "sto-3g").n_electrons == (1, 1)


def test_what_cannot_be_relaxed_is_refused(tmp_path, monkeypatch):
    (tmp_path / "h3.xyz").write_text(TRIANGLE)
    with pytest.raises(nosd.InputError, match="gradient of NEVPT2"):
        nosd.relax(tmp_path / "h3.xyz", "sto-3g", nevpt2=True)
    with pytest.raises(nosd.InputError, match="dets is no option"):
        nosd.relax(tmp_path / "h3.xyz", "sto-3g", dets=2)
    with pytest.raises(nosd.InputError, match="several roots share"):
        nosd.relax(tmp_path / "h3.xyz", "sto-3g", active=(2, 2), casscf=True, root=1)
    nosd.solve(systems.molecule(systems.LIH), 1, steps=0, symmetry="none", out=tmp_path)
    with pytest.raises(nosd.InputError, match="holds a run"):
        nosd.relax(tmp_path / "h3.xyz", "sto-3g", out=tmp_path)
    monkeypatch.setitem(sys.modules, "ase", None)
    with pytest.raises(nosd.InputError, match="pip install ase"):
        nosd.relax(tmp_path / "h3.xyz", "sto-3g")


def relaxed(tmp_path, name, text, **options):
    (tmp_path / name).write_text(text)
    return nosd.relax(tmp_path / name, "sto-3g", **{"n_dets": 2} | options)


def test_isotopes_enter_the_frequencies_and_the_relaxed_file(tmp_path):
    light = relaxed(tmp_path, "h2.xyz", "H 0 0 0\nH 0 0 0.73\n", frequencies=True)
    heavy = relaxed(
        tmp_path, "hd.xyz", "H 0 0 0\nD 0 0 0.73\n", frequencies=True, out=tmp_path / "hd"
    )
    ratio = np.sqrt((1 / 1.008 + 1 / 2.014102) / (2 / 1.008))
    assert heavy["frequencies"] == pytest.approx([ratio * light["frequencies"][0]], abs=0.1)
    again = nosd.relax(tmp_path / "hd/relaxed.xyz", "sto-3g", n_dets=2, frequencies=True)
    assert again["frequencies"] == pytest.approx(heavy["frequencies"], abs=0.1)


def gaussian_input(first_flag, constraints):
    atoms = f"H {first_flag} 0 0 0\nH 0 0 0 1.3\nH 0 0 0.7 0.6"
    return f"# opt=modredundant\n\nheld\n\n1 1\n{atoms}\n\n{constraints}\n\n"


@pytest.mark.parametrize("flag, line, bond", [(0, "B 1 2 F", 1.3), (-1, "B 1 2 1.2 F", 1.2)])
def test_a_frozen_bond_is_kept_and_the_rest_is_relaxed(tmp_path, flag, line, bond):
    found = relaxed(tmp_path, "h3.gjf", gaussian_input(flag, line), symmetry="flip,conjugation")
    best = minimize_scalar(
        lambda y: systems.full_ci(f"H 0 0 0; H 0 0 {bond}; H 0 {y} {bond / 2}", charge=1),
        (0.5, 0.8),
        tol=1e-4,
    )
    first, second, _ = np.array(found["positions"])
    assert found["converged"] and np.linalg.norm(first - second) == pytest.approx(bond, abs=1e-5)
    assert found["energy"] == pytest.approx(best.fun, abs=1e-5)
    assert not flag or first == pytest.approx([0, 0, 0], abs=1e-6)


def test_a_constraint_that_cannot_be_kept_is_refused_by_name(tmp_path):
    with pytest.raises(nosd.InputError, match="relaxed scan"):
        relaxed(tmp_path, "h3.gjf", gaussian_input(0, "B 1 2 S 3 0.1"))


@pytest.mark.parametrize(
    "offset, rest, count", [(0, 0, 4), (0.004, 0, 4), (0.1, 0.1, 3), (1, 1, 3)]
)
def test_a_nearly_linear_molecule_has_two_bends_unless_its_minimum_is_bent(offset, rest, count):
    """A model with two springs, and one that holds the middle atom at `rest` from the axis."""

    def energy(r):
        a, b = r[0] - r[1], r[2] - r[1]
        height = np.linalg.norm(np.cross(a, b)) / np.linalg.norm(a - b)
        springs = sum((np.linalg.norm(x) - np.hypot(3, rest)) ** 2 for x in (a, b))
        return 0.1 * springs + 0.004 * (height - rest) ** 2

    def force(r):
        steps = 1e-6 * np.eye(9).reshape(9, 3, 3)
        return np.reshape([energy(r - x) - energy(r + x) for x in steps], (3, 3)) / 2e-6

    positions = np.array([[offset, 0, -3], [0, 0, 0], [offset, 0, 3.0]])
    mol = gto.M(atom=list(zip(["Li", "O", "Li"], positions, strict=True)), unit="bohr")
    directions = displacements(mol)
    changes = [force(positions + STEP * x) - force(positions - STEP * x) for x in directions]
    found = wavenumbers(mol, directions, np.array(changes), [None] * 3)
    assert len(found) == count
    if count == 4:
        bend = np.sqrt(0.008 * (1 / 15.999 + 1 / (2 * 6.94)) / 1822.888) * 219474.6
        assert found[:2] == pytest.approx([bend] * 2, rel=2e-3)


def test_the_calculator_follows_its_parameters_and_the_moments_and_charges_of_the_atoms():
    def exact(basis, **electrons):
        return pytest.approx(
            systems.full_ci("H 0 0 0; H 0 0 0.8", basis, **electrons) * units.Hartree, abs=1e-4
        )

    atoms = ase.Atoms("H2", [(0, 0, 0), (0, 0, 0.8)])
    atoms.calc = nosd.Calculator("sto-3g", n_dets=2)
    assert atoms.get_potential_energy() == exact("sto-3g")
    assert atoms.calc.set(basis="6-31g", n_dets=2) == {"basis": "6-31g"}
    with pytest.raises(nosd.InputError, match="dets is no option"):
        atoms.calc.set(dets=3)
    assert atoms.calc.todict()["basis"] == "6-31g" and "dets" not in atoms.calc.todict()
    assert atoms.get_potential_energy() == exact("6-31g")
    atoms.set_initial_magnetic_moments([1, 1])
    assert atoms.get_potential_energy() == exact("6-31g", spin=2)
    atoms.set_initial_magnetic_moments([0.5, 0.5])
    atoms.set_initial_charges([1, 0])
    assert atoms.get_potential_energy() == exact("6-31g", spin=1, charge=1)
    atoms.set_initial_charges([0.5, 0])
    with pytest.raises(nosd.InputError, match="no whole number"):
        atoms.get_potential_energy()
