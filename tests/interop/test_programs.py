import sys
import warnings

import h5py
import numpy as np
import pytest
import torch
from pyscf import ao2mo, fci, gto, mcscf, qmmm, scf
from pyscf.tools import molden

import nosd_torch as nosd
from nosd_torch import vmc
from tests import dense, systems

SYSTEMS = [
    (systems.LIH, "sto-3g", 0, 0, 0),
    (systems.WATER, "sto-3g", 0, 0, 1),
    ("O 0 0 0; H 0 0 0.97", "sto-3g", 1, 0, 1),
]


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_npz_has_the_reported_energy_in_pyscf(system, tmp_path):
    result, mf = nosd.solve(systems.molecule(*system), 3, steps=10), systems.mean_field(*system[:4])
    nosd.export(result.state, result.hamiltonian, tmp_path / "a.npz")
    data = np.load(tmp_path / "a.npz")
    c, size = data["mo_coeff"], mf.mol.nao
    up, down = (
        np.linalg.det(u[:, fci.cistring.gen_occslst(range(size), u.shape[2])])
        for u in (data["up"], data["down"])
    )
    vector, h, eri = (up.T * data["coeffs"]) @ down, c.T @ mf.get_hcore() @ c, ao2mo.full(mf.mol, c)
    energy = sum(
        fci.direct_spin1.energy(h, eri, x.copy(), size, mf.mol.nelec)
        for x in (vector.real, vector.imag)
    )
    assert np.linalg.norm(vector) == pytest.approx(1)
    assert energy + mf.energy_nuc() == pytest.approx(result.energy, abs=1e-8)


def test_the_npz_of_a_spin_projected_state_holds_generalised_determinants(tmp_path):
    ham, psi = systems.form("spin projected")
    nosd.export(psi, ham, tmp_path / "a.npz")
    data = np.load(tmp_path / "a.npz")
    np.testing.assert_allclose(
        sum(
            c * dense.determinant([u])
            for c, u in zip(data["coeffs"], data["orbitals"], strict=True)
        ),
        dense.vector(psi, False),
        atol=1e-10,
    )
    with pytest.raises(nosd.InputError, match="unrestricted"):
        nosd.to_ipie(*systems.form("generalised")[::-1])


def test_the_qmcpack_file_holds_the_state(tmp_path):
    from scipy.sparse import csr_matrix

    ham, psi = systems.form("open shell")
    nosd.export(psi, ham, tmp_path / "a.h5", to="qmcpack")
    with h5py.File(tmp_path / "a.h5") as file:
        group, blocks = file["Wavefunction/NOMSD"], []
        coeffs = group["ci_coeffs"][:] @ [1, 1j]
        assert group["dims"][:].tolist() == [4, 2, 1, 2, len(coeffs)] and group[
            "Psi0_beta"
        ].shape == (4, 1, 2)
        for part in (group[f"PsiT_{k}"] for k in range(2 * len(coeffs))):
            pointers = [*part["pointers_begin_"], part["pointers_end_"][-1]]
            blocks.append(
                csr_matrix(
                    (part["data_"][:] @ [1, 1j], part["jdata_"][:], pointers), part["dims"][:2]
                )
                .toarray()
                .conj()
                .T
            )
    vector = sum(c * dense.determinant(blocks[2 * k : 2 * k + 2]) for k, c in enumerate(coeffs))
    np.testing.assert_allclose(vector, dense.vector(psi, False), atol=1e-10)


def test_molden_holds_the_natural_orbitals(tmp_path):
    result = nosd.solve(systems.molecule(*SYSTEMS[1]), 3, steps=20)
    nosd.export(result.state, result.hamiltonian, tmp_path / "a.molden", to="molden")
    mol, _, orbitals, occupations = molden.load(str(tmp_path / "a.molden"))[:4]
    moment = systems.mean_field(systems.WATER).dip_moment(
        mol, orbitals * occupations @ orbitals.T, unit="au", verbose=0
    )
    np.testing.assert_allclose(moment, nosd.dipole(result.state, result.hamiltonian), atol=1e-4)


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("options", [{}, {"symmetry": "none"}, {"real": True}])
def test_real_space_values_match_pyqmc(system, options):
    import pyqmc.api as pyq

    ham = systems.molecule(*system)
    psi = systems.random_state(ham, 2, **options)
    mol, wf = nosd.to_pyqmc(psi, ham)
    np.random.seed(0)
    configs = pyq.initial_guess(mol, 5)
    phase, log = wf.recompute(configs)
    model, x = vmc.RealSpace(psi, ham), torch.from_numpy(configs.configs)
    np.testing.assert_allclose(model(x).exp().detach(), phase * np.exp(log), rtol=1e-10)
    expected = pyq.EnergyAccumulator(mol)(configs, wf)["total"]
    np.testing.assert_allclose(vmc.local_energy(model, ham, x).real, expected.real, rtol=1e-9)


def test_pyqmc_vmc_reproduces_the_energy_and_dmc_runs():
    import pyqmc.api as pyq

    result = nosd.solve(systems.molecule(systems.chain(2, 0.74), "6-31g"), 1)
    mol, wf = nosd.to_pyqmc(result.state, result.hamiltonian)
    np.random.seed(0)
    measure = {"energy": pyq.EnergyAccumulator(mol)}
    data, configs = pyq.vmc(wf, pyq.initial_guess(mol, 400), nblocks=22, accumulators=measure)
    blocks = data["energytotal"][2:].real
    assert abs(blocks.mean() - result.energy) < 3 * blocks.std(ddof=1) / len(blocks) ** 0.5
    data = pyq.rundmc(wf, configs, nblocks=4, accumulators=measure, vmc_warmup=1, verbose=False)[0]
    assert data["energytotal"].real.mean() == pytest.approx(-1.17, abs=0.06)


@pytest.mark.parametrize("frozen, symmetry", [(0, "none"), (1, "conjugation")])
def test_ipie_reproduces_the_energy_and_runs(frozen, symmetry, tmp_path, monkeypatch):
    from ipie.qmc.afqmc import AFQMC
    from ipie.systems.generic import Generic

    monkeypatch.chdir(tmp_path)
    result = nosd.solve(
        systems.molecule(systems.LIH, frozen=frozen), 2, symmetry=symmetry, steps=30
    )
    hamiltonian, trial = nosd.to_ipie(result.state, result.hamiltonian)
    assert trial.calculate_energy(Generic(trial.num_elec), hamiltonian)[0] == pytest.approx(
        result.energy, abs=1e-8
    )
    AFQMC.build(
        trial.num_elec, hamiltonian, trial, num_walkers=8, num_blocks=2, seed=1, verbose=False
    ).run(estimator_filename="e.h5", verbose=False)
    from ipie.analysis.extraction import extract_observable

    assert extract_observable("e.h5", "energy")["ETotal"].iloc[-1] == pytest.approx(
        result.energy, abs=0.02
    )


def in_a_field(mf):
    hcore = mf.get_hcore() + 0.01 * mf.mol.intor("int1e_r")[2]
    return mf.set(get_hcore=lambda *_: hcore)


def exported_to_pyqmc(change, **molecule):
    mol = gto.M(**{"atom": systems.LIH, "verbose": 0} | molecule)
    ham = nosd.Hamiltonian.from_pyscf(change(scf.RHF(mol)).run())
    return nosd.to_pyqmc(systems.random_state(ham, 1, symmetry="none"), ham)


@pytest.mark.parametrize(
    "change",
    [
        lambda mf: qmmm.mm_charge(mf, [(0, 1, 4)], [0.8]),
        in_a_field,
        lambda mf: mf.x2c(),
        lambda mf: scf.RHF(mf.mol.set(omega=0.7)),
    ],
)
def test_pyqmc_is_refused_a_hamiltonian_that_it_would_change(change):
    with pytest.raises(nosd.InputError, match="further term"):
        exported_to_pyqmc(change)


def test_pyqmc_takes_core_potentials_and_warns_of_another_interaction():
    with warnings.catch_warnings(action="error", category=nosd.NosdWarning):
        mol, _ = exported_to_pyqmc(lambda mf: mf, basis="ccecp-cc-pvdz", ecp="ccecp")
    assert mol.nelec == (1, 1)
    with pytest.warns(nosd.NosdWarning, match="exact Coulomb"):
        exported_to_pyqmc(lambda mf: mf.set(_eri=0.8 * mf.mol.intor("int2e", aosym="s8")))


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyqmc", None)
    with pytest.raises(ImportError, match="pip install pyqmc"):
        nosd.to_pyqmc(*systems.form("plain")[::-1])


def test_casscf_and_its_gradient():
    mf = systems.mean_field(systems.WATER, "6-31g")
    ours, theirs = (mcscf.CASSCF(mf, 4, 4) for _ in range(2))
    ours.fcisolver = nosd.FCISolver(n_dets=6)
    assert ours.kernel()[0] == pytest.approx(theirs.kernel()[0], abs=1e-5) and ours.converged
    np.testing.assert_allclose(ours.Gradients().kernel(), theirs.Gradients().kernel(), atol=2e-4)


def test_casci_with_several_roots_and_natural_orbitals():
    ours, theirs = (mcscf.CASCI(systems.mean_field(systems.WATER), 4, 4) for _ in range(2))
    ours.fcisolver, theirs.fcisolver.nroots = nosd.FCISolver(n_dets=6, nroots=2), 2
    np.testing.assert_allclose(ours.kernel()[0], theirs.kernel()[0], atol=1e-5)
    ours.fcisolver, ours.ci, ours.natorb = nosd.FCISolver(n_dets=6), None, True
    assert ours.kernel()[0] == pytest.approx(theirs.e_tot[0], abs=1e-5)
