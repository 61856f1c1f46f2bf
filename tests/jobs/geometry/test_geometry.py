"""The ASE calculator and `nosd relax`, against full CI."""

import json
import sys

import ase.io
import numpy as np
import pytest
from ase import units
from scipy.optimize import minimize_scalar

import nosd_torch as nosd
from nosd_torch.cli.main import main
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
