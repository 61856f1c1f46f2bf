"""No frame of a scan inherits a poor state or poor orbitals from its neighbour."""

from pathlib import Path

import pytest
from pyscf import mcscf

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


def test_a_scan_survives_a_space_without_a_triplet_of_its_irrep():
    """Two orbitals of different irreps become degenerate, as in twisted ethylene."""
    geometries = [f"H 0 0 0; H {x} 0 0; H {x} 1.0 0; H 0 1.0 0" for x in (1.1, 1.0)]
    found = scan(geometries, active=(2, 2), casscf=True, n_dets=2)
    for atoms, result in zip(geometries, found, strict=True):
        reference = mcscf.CASSCF(systems.mean_field(atoms), 2, 2).fix_spin_(ss=0)
        assert result.energy < reference.kernel()[0] + 1e-5 and abs(result.spin_square) < 1e-3


def test_a_fresh_start_that_leads_to_the_same_state_is_dropped_early():
    steps = []
    geometries = [f"Li 0 0 0; H 0 0 {r}" for r in (1.6, 1.65)]
    found = scan(geometries, n_dets=2, steps=12, tolerance=0.0, callback=steps.append)
    assert 24 < len(steps) <= 28 and [x.steps for x in found] == [12, 12]
