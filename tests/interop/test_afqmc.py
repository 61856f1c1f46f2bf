"""A trial has our energy in the Hamiltonian that is exported with it."""

from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, qmmm, scf

import nosd_torch as nosd
from tests import systems


def lithium_hydride(**options):
    return scf.RHF(gto.M(atom=systems.LIH, verbose=0).set(**options).build())


MEAN_FIELDS = {
    "plain": lithium_hydride,
    "point charges": lambda: qmmm.mm_charge(lithium_hydride(), [(0, 1, 4)], [0.8]),
    "range separation": lambda: lithium_hydride(omega=0.7),
}


def energy_in(path):
    """From the file alone, by PySCF's full-CI routines."""
    with h5py.File(path) as file:
        group, trial = file["Hamiltonian"], file["Wavefunction/NOMSD"]
        size, *counts = (int(x) for x in group["dims"][3:6])
        vectors, coeffs = group["DenseFactorized/L"][:], trial["ci_coeffs"][:] @ [1, 1j]
        strings, vector = [fci.cistring.gen_occslst(range(size), n) for n in counts], 0
        for k, coeff in enumerate(coeffs):
            blocks = [
                (trial[f"PsiT_{2 * k + s}/data_"][:] @ [1, 1j]).reshape(-1, size).conj().T
                for s in (0, 1)
            ]
            vector = vector + coeff * np.outer(
                *(np.linalg.det(u[x]) for u, x in zip(blocks, strings, strict=True))
            )
        eri = (vectors @ vectors.T).reshape((size,) * 4)
        parts = (
            fci.direct_spin1.energy(group["hcore"][:], eri, x.copy(), size, counts)
            for x in (vector.real, vector.imag)
        )
        return group["Energies"][0] + sum(parts) / np.linalg.norm(vector) ** 2


@pytest.mark.parametrize("name", MEAN_FIELDS)
@pytest.mark.parametrize("frozen, active_only", [(0, False), (1, False), (1, True)])
def test_the_qmcpack_file_alone_gives_our_energy(tmp_path, name, frozen, active_only):
    ham = nosd.Hamiltonian.from_pyscf(MEAN_FIELDS[name]().run(), frozen=frozen)
    result = nosd.solve(ham, 2, steps=8)
    nosd.export(result.state, ham, tmp_path / "a.h5", to="qmcpack", active_only=active_only)
    assert energy_in(tmp_path / "a.h5") == pytest.approx(result.energy, abs=1e-7)
    given = {
        x.get("name"): x.text for x in ElementTree.parse(tmp_path / "a.h5.xml").iter("parameter")
    }
    assert (given["filename"], int(given["NMO"])) == ("a.h5", 6 - active_only)


@pytest.mark.parametrize("name", ["point charges", "range separation"])
def test_ipie_gets_the_hamiltonian_that_was_solved(name):
    from ipie.systems.generic import Generic

    ham = nosd.Hamiltonian.from_pyscf(MEAN_FIELDS[name]().run(), frozen=1)
    result = nosd.solve(ham, 2, symmetry="none", steps=8)
    hamiltonian, trial = nosd.to_ipie(result.state, ham)
    found = trial.calculate_energy(Generic(trial.num_elec), hamiltonian)[0]
    assert found == pytest.approx(result.energy, abs=1e-8)


def test_an_interaction_that_cannot_be_rebuilt_is_caught(tmp_path):
    mf = lithium_hydride()
    mf._eri = 0.8 * mf.mol.intor("int2e", aosym="s8")
    result = nosd.solve(nosd.Hamiltonian.from_pyscf(mf.run(), frozen=1), 2, steps=8)
    with pytest.raises(nosd.InputError, match="active_only=True"):
        nosd.to_ipie(result.state, result.hamiltonian)
    nosd.export(result.state, result.hamiltonian, tmp_path / "a.h5", to="qmcpack", active_only=True)
    assert energy_in(tmp_path / "a.h5") == pytest.approx(result.energy, abs=1e-7)


def test_the_sparse_form_holds_the_same_hamiltonian(tmp_path):
    from ipie.utils.io import from_qmcpack_sparse

    mf = systems.mean_field(systems.chain(3, 1.0), spin=1)
    ham = nosd.Hamiltonian.from_pyscf(mf)
    psi = systems.random_state(ham, 1)
    nosd.export(psi, ham, tmp_path / "a.h5", to="qmcpack", sparse=True)
    hcore, vectors, constant, size, *counts = from_qmcpack_sparse(tmp_path / "a.h5")
    c = np.asarray(mf.mo_coeff)
    assert (size, counts, constant) == (3, [2, 1], pytest.approx(mf.energy_nuc()))
    np.testing.assert_allclose(hcore, c.T @ mf.get_hcore() @ c, atol=1e-10)
    eri = ao2mo.full(mf.mol, c, compact=False)
    np.testing.assert_allclose((vectors @ vectors.T).toarray(), eri, atol=1e-8)
    with h5py.File(tmp_path / "a.h5") as file:  # QMCPACK would choose a dense group if it saw one
        assert "DenseFactorized" not in file["Hamiltonian"]
        assert file["Hamiltonian/dims"][1:3].tolist() == [vectors.nnz, 1]
    with pytest.raises(nosd.InputError, match="`sparse` is for QMCPACK"):
        nosd.export(psi, ham, tmp_path / "a.npz", sparse=True)


def test_qmcpack_never_gets_more_down_than_up_electrons(tmp_path):
    ham = systems.molecule(systems.chain(3, 1.0), spin=-1)
    assert ham.n_electrons == (1, 2)
    with pytest.warns(nosd.NosdWarning, match="spins exchanged"):
        found = nosd.export(systems.random_state(ham, 2), ham, tmp_path / "a.h5", to="qmcpack")
    assert energy_in(tmp_path / "a.h5") == pytest.approx(found.energy, abs=1e-7)
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["Wavefunction/NOMSD/dims"][1:3].tolist() == [2, 1]
    assert '"NAEA">2<' in (tmp_path / "a.h5.xml").read_text()


def test_a_file_name_that_qmcpack_would_cut_short_is_refused(tmp_path):
    ham, psi = systems.form("open shell")
    with pytest.raises(nosd.InputError, match="my_trial.h5"):
        nosd.export(psi, ham, tmp_path / "my trial.h5", to="qmcpack")
    assert not list(tmp_path.iterdir())
    (tmp_path / "my folder").mkdir()
    nosd.export(psi, ham, tmp_path / "my folder/a.h5", to="qmcpack")
    assert '"filename">a.h5<' in (tmp_path / "my folder/a.h5.xml").read_text()


def test_an_attractive_interaction_leaves_the_trial_alone_in_its_file(tmp_path):
    ham, psi = systems.form("lattice")
    with pytest.warns(nosd.NosdWarning, match="trial alone.*attractive"):
        nosd.export(psi, ham, tmp_path / "a.h5", to="qmcpack")
    with h5py.File(tmp_path / "a.h5") as file:
        assert list(file) == ["Wavefunction"]


@pytest.mark.parametrize("spin, options", [(0, {}), (2, {"real": True})])
def test_the_batched_trial_repeats_ipies_own(tmp_path, spin, options, device):
    from ipie.analysis.extraction import extract_observable
    from ipie.qmc.afqmc import AFQMC
    from ipie.trial_wavefunction.noci import NOCI

    ham = systems.molecule(systems.chain(4, 1.4), "6-31g", spin)
    psi = nosd.solve(ham, 2, symmetry="flip,conjugation", steps=8, **options).state
    hamiltonian, ours = nosd.to_ipie(psi.to(device), ham)
    theirs, found = NOCI((ours.coeffs, ours.psi), ours.num_elec, ours.nbasis), []
    theirs.G = ours.G
    for trial in (ours, theirs):
        settings = {"num_walkers": 6, "num_blocks": 2, "seed": 1, "verbose": False}
        AFQMC.build(trial.num_elec, hamiltonian, trial, **settings).run(
            estimator_filename=str(tmp_path / "e.h5"), verbose=False
        )
        found.append(extract_observable(str(tmp_path / "e.h5"), "energy").to_numpy())
    np.testing.assert_allclose(*found, atol=1e-9, rtol=0)


@pytest.mark.parametrize("spin", [0, 2])
def test_restricted_walkers_keep_their_spin(tmp_path, spin):
    from ipie.analysis.extraction import extract_observable
    from ipie.qmc.afqmc import AFQMC

    ham = systems.molecule(systems.chain(4, 2.0), "6-31g", spin)
    hamiltonian, trial = nosd.to_ipie(nosd.solve(ham, 2, symmetry="none", steps=8).state, ham)
    found = []
    for both_blocks in (False, True):
        walkers = trial.restricted_walkers(6)
        walkers.rhf &= not both_blocks
        settings = {"num_walkers": 6, "num_blocks": 2, "seed": 1, "verbose": False}
        AFQMC.build(trial.num_elec, hamiltonian, trial, walkers=walkers, **settings).run(
            estimator_filename=str(tmp_path / "e.h5"), verbose=False
        )
        found.append(extract_observable(str(tmp_path / "e.h5"), "energy").to_numpy())
    np.testing.assert_allclose(*found, atol=1e-9, rtol=0)
    for up, down in zip(walkers.phia, walkers.phib, strict=True):
        np.testing.assert_allclose(up @ np.linalg.pinv(up) @ down, down, atol=1e-9)


def test_restricted_walkers_are_refused_where_they_miss_the_state():
    ham = systems.molecule(systems.chain(2, 0.8), "6-31g")
    triplet = nosd.solve(ham, 2, spin_parity="odd", steps=8).state
    with pytest.raises(nosd.InputError, match="Leave out `walkers=`"):
        nosd.to_ipie(triplet, ham)[1].restricted_walkers(3)
