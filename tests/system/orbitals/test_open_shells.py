"""Active spaces for broken bonds and open d shells, against PySCF's mean fields and CASSCF."""

import numpy as np
import pytest
import torch
from pyscf import fci, gto, mcscf, scf
from pyscf.mcscf import avas

import nosd_torch as nosd
from nosd_torch.solver.strategy.doubts import warn_of_higher_spin
from nosd_torch.solver.strategy.options import Options
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.hamiltonian.record import from_record, to_record
from tests import systems
from tests.system.orbitals.test_selection import exact, xyz

TORN_WATER = "O 0 0 0; H 0 2.2 1.7; H 0 -2.2 1.7"
COPPER_PAIR = "Cu 0 0 0; Cu 0 0 4; F 0 0 2"


def molecule(atoms, basis, **settings):
    return gto.M(atom=atoms, basis=basis, verbose=0, **settings)


def rows(ham):
    return {
        (x["kind"], x["spin"]): x["energy"] for x in ham.molecule.summary()["full_basis_survey"]
    }


def in_both(first, second):
    """The least weight of an active orbital of one Hamiltonian in the space of the other."""
    overlap = first.molecule.build().intor("int1e_ovlp")
    return (
        np.linalg.svd(first.molecule.mo_coeff.T @ overlap @ second.molecule.mo_coeff)[1].min() ** 2
    )


@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_torn_triple_bond_gives_its_atoms(is_fitted):
    mf = scf.RHF(molecule("N 0 0 0; N 0 0 5", "6-31g", symmetry=True))
    ham = nosd.Hamiltonian.from_pyscf((mf.density_fit() if is_fitted else mf).run(), active="auto")
    atom = molecule("N", "6-31g", spin=3)
    tolerance = 3e-4 if is_fitted else 5e-5
    assert (ham.n_orbitals, ham.n_electrons) == (6, (3, 3))
    assert exact(ham) == pytest.approx(2 * scf.ROHF(atom).kernel(), abs=tolerance)
    assert rows(ham)["high spin", 6] == pytest.approx(exact(ham), abs=tolerance)
    assert rows(ham)["unrestricted", 0] == pytest.approx(2 * scf.UHF(atom).kernel(), abs=3e-4)
    assert rows(from_record(to_record(ham))) == rows(ham)


def test_torn_bonds_keep_the_lone_pair_out_of_their_plane():
    """With parallel spins, another filling of oxygen's p shell is the lowest."""
    mf = scf.RHF(molecule(TORN_WATER, "6-31g", symmetry=True)).run()
    ham = nosd.Hamiltonian.from_pyscf(mf, active="auto")
    high = scf.ROHF(mf.mol.copy().set(spin=4)).run(irrep_nelec={"B1": (1, 1), "B2": (2, 0)})
    mc = mcscf.CASCI(high, 5, (3, 3))
    mc.fcisolver = fci.direct_spin1.FCI()
    assert exact(ham) == pytest.approx(mc.kernel()[0], abs=1e-4)


def test_a_closed_shell_has_no_other_solution():
    mf = systems.mean_field(systems.WATER, "6-31g")
    ham = nosd.Hamiltonian.from_pyscf(mf, active="auto")
    assert rows(ham) == {("restricted", 0): pytest.approx(mf.e_tot)}


def test_two_spins_of_a_metal_get_one_space_with_a_second_d_shell(tmp_path):
    path = xyz(tmp_path, "Fe 0 0 0; He 0 0 2.2")
    low, high = (
        nosd.Hamiltonian.from_xyz(path, "3-21g", charge=2, spin=spin, active="auto")
        for spin in (0, 4)
    )
    assert (low.n_orbitals, low.n_electrons, high.n_electrons) == (10, (3, 3), (5, 1))
    mol, active = high.molecule.build(), high.molecule.mo_coeff
    populations = active * (mol.intor("int1e_ovlp") @ active)
    assert populations[mol.search_ao_label("Fe .d")].sum() > 9.8 and in_both(low, high) > 0.95

    quintet = rows(high)["restricted", 4]
    with pytest.warns(nosd.NosdWarning, match=r"quintet lies at least 100\.0 mHa"):
        warn_of_higher_spin(Task(low, Options(), torch.device("cpu")), None, quintet + 0.1)


def test_the_singlet_of_two_metals_has_the_orbitals_of_their_triplet(tmp_path):
    path = xyz(tmp_path, COPPER_PAIR)
    ham = nosd.Hamiltonian.from_xyz(path, "3-21g", charge=3, active="Cu 3d")
    mol = molecule(COPPER_PAIR, "3-21g", charge=3, spin=2)
    assert (ham.n_orbitals, ham.n_electrons) == (10, (9, 9))
    assert exact(ham) < scf.ROHF(mol).run(init_guess="atom", level_shift=0.3).e_tot + 1e-3


def test_labels_beside_a_core_potential_give_the_space_of_avas():
    mf = scf.RHF(molecule("I 0 0 0; H 0 0 1.6", "def2-svp", ecp={"I": "def2-svp"})).run()
    size, electrons, orbitals = avas.avas(mf, ["I 5p", "H 1s"])
    expected = mcscf.CASCI(mf, size, electrons).kernel(orbitals)[0]
    assert exact(nosd.Hamiltonian.from_pyscf(mf, active="I 5p,H 1s")) == pytest.approx(
        expected, abs=1e-7
    )


def test_two_metals_of_mixed_valence_do_not_share_their_odd_electron():
    mol = molecule("Sc 0 0 2; Sc 0 0 -2; F 0 0 0", "3-21g", charge=4, spin=1, symmetry="D2h")
    shared = scf.ROHF(mol).run(irrep_nelec={"B1g": (1, 0)})
    ham = nosd.Hamiltonian.from_pyscf(shared, active="auto")
    core, odd = ham.molecule.core_coeff, ham.molecule.mo_coeff @ ham.reference.occupied[0].numpy()
    densities = np.array([core @ core.T + odd @ odd.T, core @ core.T])
    assert shared.energy_tot(densities) < shared.e_tot - 0.015
    populations = odd * (shared.get_ovlp() @ odd)
    assert max(populations[mol.search_ao_label(f"{k} Sc")].sum() for k in (0, 1)) > 0.95


def test_labels_take_a_degenerate_shell_whole(tmp_path):
    """Of two bonding orbitals that a threefold axis relates, only one passes the threshold."""
    path = xyz(tmp_path, "Cr 0 0 0; H 1.4 0 0; H -0.7 1.212436 0; H -0.7 -1.212436 0")
    ham = nosd.Hamiltonian.from_xyz(path, "3-21g", charge=-1, spin=4, active="Cr 3d")
    assert (ham.n_orbitals, ham.n_electrons) == (7, (6, 2))


def test_an_empty_p_orbital_is_active():
    """Silylene's lone pair is correlated by it, though MP2 ranks the bonds' partners higher."""
    mf = scf.RHF(molecule("Si 0 0 0; H 0 1.1 1.05; H 0 -1.1 1.05", "6-31g")).run()
    active = nosd.Hamiltonian.from_pyscf(mf, active="auto").molecule.mo_coeff
    populations = active * (mf.get_ovlp() @ active)
    assert populations[mf.mol.search_ao_label("Si .px")].sum() > 0.95
