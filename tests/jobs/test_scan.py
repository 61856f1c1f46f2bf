"""No frame of a scan inherits a poor state or poor orbitals from its neighbour."""

import math
from pathlib import Path

import pytest
from pyscf import gto, mcscf, scf

import nosd_torch as nosd
from tests import systems


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scan(geometries, basis="sto-3g", **options):
    texts = [f"{x.count(';') + 1}\n\n" + x.replace("; ", "\n") + "\n" for x in geometries]
    Path("curve.xyz").write_text("".join(texts))
    return nosd.scan("curve.xyz", basis, **options)


def test_orbitals_that_a_later_frame_finds_mend_the_earlier_ones():
    """Alone, the first frame correlates the Be atom, although the H2 molecule gains more."""
    geometries = [f"H 0 0 0; H 0 0 {r}; Be 0 0 -6" for r in (1.2, 3.0)]
    options = {"active": (2, 2), "casscf": True, "n_dets": 2, "out": "scan"}
    found = scan(geometries, **options)
    exact, orbitals = [], None
    for atoms in reversed(geometries):
        reference = mcscf.CASSCF(systems.mean_field(atoms), 2, 2)
        start = orbitals and mcscf.project_init_guess(reference, *orbitals)
        exact.insert(0, reference.kernel(start)[0])
        orbitals = reference.mo_coeff, reference.mol
    assert [x.energy for x in found] == pytest.approx(exact, abs=1e-4)
    assert nosd.load("scan/frame-001").energy == found[0].energy
    again = scan(geometries, resume=True, **options)
    assert [x.energy for x in again] == pytest.approx(exact, abs=1e-4)
    with pytest.raises(nosd.InputError, match="another Hamiltonian"):
        scan(geometries, resume=True, **options | {"active": (4, 4)})


def twisted_ethylene(degrees):
    x, y = (0.923 * f(math.radians(degrees / 2)) for f in (math.cos, math.sin))
    hydrogens = [f"H {a * x} {a * b * y} {b * 1.232}" for a in (1, -1) for b in (1, -1)]
    return "; ".join(["C 0 0 0.667", "C 0 0 -0.667", *hydrogens])


def test_a_scan_survives_a_twist_that_changes_the_point_group():
    geometries = [twisted_ethylene(x) for x in (45, 90)]
    found = scan(geometries, active=(2, 2), casscf=True, n_dets=2)
    for atoms, result in zip(geometries, found, strict=True):
        mf = scf.RHF(gto.M(atom=atoms, verbose=0)).run()
        exact = mcscf.CASSCF(mf, 2, 2).fix_spin_(ss=0).kernel()[0]
        assert result.energy < exact + 1e-5 and abs(result.spin_square) < 1e-3


def test_a_lost_symmetry_does_not_swell_the_sum():
    first, second = scan([f"H 0 0 0; H 0 0 1; H 0 0 2; H 0 {y} 3" for y in (0, 0.5)], steps=1)
    assert second.state.n_images < first.state.n_images
    assert second.state.n_dets <= first.state.n_dets


def test_a_fresh_start_that_leads_to_the_same_state_is_dropped_early():
    steps = []
    geometries = [f"Li 0 0 0; H 0 0 {r}" for r in (1.6, 1.65)]
    found = scan(geometries, n_dets=2, steps=12, tolerance=0.0, callback=steps.append)
    assert 24 < len(steps) <= 28 and [x.steps for x in found] == [12, 12]
