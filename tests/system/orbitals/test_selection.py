"""The choice of an active space, against PySCF's CASCI and AVAS."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import dft, fci, gto, mcscf, scf
from pyscf.mcscf import avas

import nosd_torch as nosd
from nosd_torch import limits
from nosd_torch.system.hamiltonian import from_geometry
from nosd_torch.system.orbitals.natural import OccupationRule, natural_orbitals
from nosd_torch.system.orbitals.operations import all_rotations
from tests import systems

NITROGEN = "N 0 0 0; N 0 0 1.1"
METHANE = "C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63"


def exact(ham):
    integrals = ham.integrals
    h, eri = integrals.one_body[0].numpy(), integrals.two_body.block(0, 0).numpy()
    return fci.direct_spin1.kernel(h, eri, len(h), ham.n_electrons, ecore=integrals.core)[0]


def xyz(folder, atoms):
    lines = atoms.split(";")
    path = folder / "atoms.xyz"
    path.write_text(f"{len(lines)}\n\n" + "\n".join(lines))
    return path


@pytest.mark.parametrize("spin, active", [(0, (4, 4)), (2, "6,5")])
def test_counts_give_the_space_of_casci(spin, active):
    mf = systems.mean_field(systems.WATER, "6-31g", spin)
    ham = nosd.Hamiltonian.from_pyscf(mf, active=active, frozen="auto")
    mc = mcscf.CASCI(mf, ham.n_orbitals, ham.n_electrons)
    assert exact(ham) == pytest.approx(mc.kernel()[0], abs=1e-8)
    assert ham.reference_energy == pytest.approx(mf.e_tot, abs=1e-9)
    assert ham.molecule.orbitals.n_frozen == 1


def test_labels_give_the_space_of_avas():
    mf = systems.mean_field(NITROGEN, "6-31g")
    size, electrons, orbitals = avas.avas(mf, ["N 2p"])
    expected = mcscf.CASCI(mf, size, electrons).kernel(orbitals)[0]
    assert exact(nosd.Hamiltonian.from_pyscf(mf, active="N 2p")) == pytest.approx(expected)


def test_counts_before_labels_keep_the_orbitals_that_resemble_them_most():
    mf = scf.RHF(gto.M(atom="N 0 0 0; N 0 0 1.1", basis="6-31g", verbose=0)).run()
    # The pi orbitals are pure 2p, and the sigma orbitals share theirs with 2s.
    size, electrons, orbitals = avas.avas(mf, ["N 2px", "N 2py"])
    whole = nosd.Hamiltonian.from_pyscf(mf, active="4,4,N 2px,N 2py")
    assert exact(whole) == pytest.approx(mcscf.CASCI(mf, size, electrons).kernel(orbitals)[0])
    size, electrons, orbitals = avas.avas(mf, ["N 2p"], threshold=1e-3)
    assert (electrons, size) > (6, 6)
    wide = nosd.Hamiltonian.from_pyscf(mf, active=f"({electrons}e,{size}o),N 2p")
    assert exact(wide) == pytest.approx(mcscf.CASCI(mf, size, electrons).kernel(orbitals)[0])
    with pytest.warns(nosd.NosdWarning, match="degenerate shell"):
        nosd.Hamiltonian.from_pyscf(mf, active="2,2,N 2px,N 2py")
    with pytest.raises(nosd.InputError, match="Only 2 occupied and 4 empty"):
        nosd.Hamiltonian.from_pyscf(mf, active="6,6,N 2px,N 2py")


def test_labels_name_the_right_shell_under_a_core_potential():
    mol = gto.M(atom=NITROGEN, basis="ccecp-cc-pvdz", ecp="ccecp", verbose=0)
    ham = nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run(), active="N 2s, N 2p")
    assert (ham.n_orbitals, ham.n_electrons) == (8, (5, 5))


@pytest.mark.parametrize("atoms, spin", [("O 0 0 0; H 0 0 0.97", 1), (METHANE, 0), ("C 0 0 0", 2)])
def test_auto_keeps_degenerate_shells_whole(atoms, spin):
    """A space that the full point group preserves has a density with the group's symmetry."""
    mf = systems.mean_field(atoms, "6-31g", spin)
    active = nosd.Hamiltonian.from_pyscf(mf, active="auto").molecule.mo_coeff
    point = np.array([0.3, 0.5, 0.7])
    origin, rotations = all_rotations(mf.mol)
    values = mf.mol.eval_gto("GTOval", origin + np.array(rotations) @ point) @ active
    assert len(rotations) >= 24 and np.ptp(np.square(values).sum(1)) < 1e-6


@pytest.mark.parametrize("atoms, spin", [("F 0 0 0; H 0 0 1.4", 0), ("O 0 0 0; H 0 0 1.4", 1)])
def test_high_virtual_orbitals_are_left_out_with_density_fitting_too(atoms, spin):
    mf = systems.mean_field(atoms, "cc-pvtz", spin)
    assert mf.mo_energy.max() > 5
    fitted = scf.RHF(mf.mol).density_fit().run(mf.make_rdm1())
    exact, found = (natural_orbitals(x, np.zeros((0, 4)))[0] for x in (mf, fitted))
    assert found == pytest.approx(exact, abs=1e-3) and abs(found[-1]) < 1e-10


def test_auto_takes_a_stretched_bond_with_or_without_density_fitting():
    mf = systems.mean_field("Li 0 0 0; H 0 0 3.2", "6-31g")
    fitted = scf.RHF(mf.mol).density_fit("def2-universal-jkfit").run()
    for source in (mf, fitted):
        ham = nosd.Hamiltonian.from_pyscf(source, active="auto")
        assert ham.n_electrons == (1, 1) and exact(ham) < mf.e_tot - 0.025
        assert ham.molecule.summary()["density_fitting"] == (source is fitted)


@given(st.lists(st.floats(1e-4, 0.5), min_size=1, max_size=40), st.integers(0, 3))
def test_the_cut_divides_no_shell_and_keeps_the_frontier(deviations, n_open):
    shells = np.repeat(sorted(deviations), 2)
    occupations = np.concatenate([2 - shells, np.ones(n_open), shells[::-1]])
    cut = OccupationRule().cut(occupations, (len(shells) + n_open, len(shells)))
    assert cut.n_core % 2 == 0 and cut.n_core < len(shells)
    assert cut.n_active == 2 * (len(shells) - cut.n_core) + n_open


def test_an_occupation_at_the_edge_is_noticed():
    rule = OccupationRule()
    crowded = np.linspace(0.1, 0.08, 30)
    assert rule.is_in_doubt(rule.cut(np.concatenate([2 - crowded[::-1], crowded]), (30, 30)))
    assert not rule.is_in_doubt(rule.cut(np.array([1.999, 1.9, 0.1, 0.001]), (2, 2)))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"active": "12,8"}, "only 10 electrons"),
        ({"active": "5,4"}, "cannot fill"),
        ({"active": "8,3"}, "do not fit"),
        ({"active": (4, 40)}, "basis has only"),
        ({"active": (0, 2)}, "at least one"),
        ({"active": "Fe 3d"}, "matches no atomic orbital"),
        ({"active": "O 2p,H 1d"}, "'H 1d'"),
        ({"active": "4"}, "Cannot read"),
        ({"active": "absent.molden:1-3"}, "no file"),
        ({"active": "some.molden"}, "numbers of its active"),
        ({"active": (4, 4), "frozen": 4}, "core of 3"),
    ],
)
def test_an_impossible_space_is_refused_before_the_mean_field(
    options, message, tmp_path, monkeypatch
):
    monkeypatch.setattr(from_geometry, "run_mean_field", None)
    with pytest.raises(nosd.InputError, match=message):
        nosd.Hamiltonian.from_xyz(xyz(tmp_path, systems.WATER), "6-31g", **options)


@pytest.mark.parametrize(
    "n_atoms, active, free, message",
    [
        (900, "auto", 1 << 50, "limit of 3000"),
        (900, None, 1 << 50, "limit of 400"),
        (300, "C 2p", 8 << 30, "GiB are free"),
    ],
)
def test_an_oversized_molecule_is_refused_before_the_mean_field(
    n_atoms, active, free, message, tmp_path, monkeypatch
):
    monkeypatch.setattr(from_geometry, "run_mean_field", None)
    monkeypatch.setattr(limits, "available_memory", lambda: free)
    atoms = ";".join(f"C 0 0 {1.3 * k}" for k in range(n_atoms))
    with pytest.raises(nosd.InputError, match=message):
        nosd.Hamiltonian.from_xyz(xyz(tmp_path, atoms), "sto-3g", active=active)


def test_a_large_basis_is_density_fitted_and_x2c_is_that_of_pyscf(tmp_path, monkeypatch):
    monkeypatch.setattr(from_geometry, "MAX_EXACT_FUNCTIONS", 10)
    path = xyz(tmp_path, systems.WATER)
    ham = nosd.Hamiltonian.from_xyz(path, "cc-pvdz", active=(4, 4), x2c=True)
    mf = scf.RHF(gto.M(atom=systems.WATER, basis="cc-pvdz", verbose=0)).x2c().density_fit().run()
    assert exact(ham) == pytest.approx(mcscf.CASCI(mf, 4, 4).kernel()[0], abs=1e-6)
    assert ham.molecule.summary().items() >= {"density_fitting": True, "x2c": True}.items()


def test_the_open_shells_of_a_metal_are_not_left_on_its_ligand(tmp_path):
    """From its default guess, PySCF's ROHF ends 0.26 Ha higher."""
    atoms = "Mn 0 0 0; O 0 0 1.65"
    ham = nosd.Hamiltonian.from_xyz(xyz(tmp_path, atoms), "3-21g", spin=5, active=(5, 5))
    mf = scf.ROHF(gto.M(atom=atoms, basis="3-21g", spin=5, symmetry="C2v", verbose=0))
    mf.run(init_guess="atom", level_shift=0.25)
    assert ham.reference_energy == pytest.approx(mf.e_tot, abs=1e-6)


def test_labels_work_beside_potassium():
    mf = systems.mean_field("K 0 0 0; H 0 0 2.2")
    assert nosd.Hamiltonian.from_pyscf(mf, active="K 4s,H 1s").n_electrons == (1, 1)


def test_a_coulomb_fit_of_kohn_sham_is_not_used_for_the_active_space():
    mol = gto.M(atom=systems.WATER, basis="6-31g", verbose=0)
    mf = dft.RKS(mol).density_fit("weigend").set(grids=dft.Grids(mol).set(level=0)).run()
    expected = mcscf.CASCI(scf.RHF(mol), 4, 4).kernel(mf.mo_coeff)[0]
    assert exact(nosd.Hamiltonian.from_pyscf(mf, active=(4, 4))) == pytest.approx(
        expected, abs=3e-4
    )


def test_a_constant_that_the_molecule_lacks_is_refused():
    mf = systems.mean_field(systems.LIH).copy()
    mf.energy_nuc = lambda: 5.0
    with pytest.raises(nosd.InputError, match="term of its own"):
        nosd.Hamiltonian.from_pyscf(mf, active=(2, 2))


def test_a_scan_keeps_its_orbitals_where_others_cross_them():
    """As N2 stretches, its highest occupied level changes from pi to sigma."""
    geometries = [f"N 0 0 0; N 0 0 {r}" for r in (1.1, 1.4, 1.7)]
    mol = gto.M(atom=geometries[0], basis="6-31g", verbose=0)
    scanner = nosd.Scanner(mol, active=(4, 4), n_dets=2, steps=2, accuracy=None)
    along_the_axis = mol.search_ao_label(["s", "pz"])
    for geometry in geometries:
        active = scanner(geometry).hamiltonian.molecule.mo_coeff
        assert abs(active[along_the_axis]).max() < 1e-6
    fresh = nosd.Hamiltonian.from_pyscf(systems.mean_field(geometries[-1], "6-31g"), active=(4, 4))
    assert fresh.n_electrons == (2, 2)
