"""The trial in the full basis, and the job of `nosd afqmc`."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from pyscf import fci, mcscf
from scipy.signal import lfilter

import nosd_torch as nosd
from nosd_torch.cli.main import main
from nosd_torch.errors import NosdWarning
from nosd_torch.jobs.afqmc.blocking import blocked
from tests import systems

QUICK = {"walkers": 16, "timestep": 0.05}


def dense(coeffs, *blocks):
    return nosd.fci_vector(nosd.SlaterSum(*map(torch.as_tensor, [coeffs]), blocks)).numpy()


@pytest.mark.parametrize("spin, restricted", [(0, True), (0, False), (2, False)])
def test_mixed_estimates_in_the_full_basis_are_those_of_dense_vectors(spin, restricted):
    mf = systems.mean_field(systems.WATER, "sto-3g", spin)
    ham = nosd.Hamiltonian.from_pyscf(mf, active=(4, 3), frozen=1)
    hamiltonian, trial = nosd.to_ipie(systems.random_state(ham, 2, symmetry="none"), ham)
    size, counts = 6, trial.num_elec
    assert (trial.nbasis, sum(counts)) == (size, 8)
    walkers = trial.restricted_walkers(2)
    walkers.rhf = restricted
    rng = np.random.default_rng(0)
    for block in (walkers.phia, walkers.phib):
        block[:] = rng.normal(size=block.shape) + 1j * rng.normal(size=block.shape)
    trial.calc_greens_function(walkers)
    energies = trial.local_energies(hamiltonian, walkers)[:, 0]
    biases = trial.calc_force_bias(hamiltonian, walkers)

    eri = (hamiltonian.chol @ hamiltonian.chol.T).reshape((size,) * 4)
    operator = fci.direct_spin1.absorb_h1e(hamiltonian.H1[0], eri, size, counts, 0.5)
    first_vector = hamiltonian.chol[:, 0].reshape(size, size).copy()
    bra = dense(trial.coeffs, torch.as_tensor(trial.psia), torch.as_tensor(trial.psib))

    def applied(contract, matrix):
        real, imag = (contract(matrix, x.copy(), size, counts) for x in (bra.real, bra.imag))
        return real + 1j * imag

    h_bra = applied(fci.direct_spin1.contract_2e, operator) + hamiltonian.ecore * bra
    assert np.vdot(bra, h_bra).real == pytest.approx(trial.energy, abs=1e-7)
    for k in range(2):
        blocks = walkers.phia[k], (walkers.phia if restricted else walkers.phib)[k]
        ket = dense([1.0], *(torch.as_tensor(x)[None] for x in blocks))
        assert energies[k] == pytest.approx(np.vdot(h_bra, ket) / np.vdot(bra, ket), abs=1e-8)
        mean = np.vdot(applied(fci.direct_spin1.contract_1e, first_vector), ket) / np.vdot(bra, ket)
        assert biases[k, 0] == pytest.approx(mean, abs=1e-9)


def test_the_space_of_a_pyscf_object_is_exported_as_before_unless_asked(tmp_path):
    ham = nosd.Hamiltonian.from_pyscf(mcscf.CASCI(systems.mean_field(systems.LIH), 2, 2))
    psi = nosd.SlaterSum.from_reference(ham, 1)
    assert nosd.to_ipie(psi, ham)[1].nbasis == 3
    nosd.export(psi, ham, tmp_path / "trial.h5", to="qmcpack", full_basis=True)
    with h5py.File(tmp_path / "trial.h5") as file:
        assert file["Wavefunction/NOMSD/dims"][:3].tolist() == [6, 2, 2]
        assert file["Hamiltonian/hcore"].shape == (6, 6)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    ham = nosd.Hamiltonian.from_pyscf(systems.mean_field(systems.LIH), active=(2, 2))
    nosd.solve(ham, 2, steps=20, symmetry="flip", out=folder)
    return folder


def test_a_run_reaches_the_energy_of_the_full_basis_and_resumes(run, capsys, tmp_path):
    first = nosd.run_afqmc(run, blocks=30, **QUICK)
    assert not first["error_is_reliable"] and first["n_orbitals"] == 6
    assert main(["afqmc", str(run), "--resume", "--error", "5e-3", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["stopped_by"] == "error" and found["blocks"] > 70 and found["walkers"] == 16
    assert found["energy"] == pytest.approx(systems.full_ci(systems.LIH), abs=4 * found["error"])
    assert found["energy"] < found["trial_energy"] - 0.01 and "phaseless" in found["not_in_error"]
    assert list((run / "afqmc" / "tensorboard").iterdir())
    nosd.solve(systems.molecule(systems.LIH), 1, steps=0, symmetry="none", out=tmp_path)
    with pytest.raises(nosd.InputError, match="another Hamiltonian"):
        nosd.run_afqmc(tmp_path, out=run / "afqmc", resume=True)


@pytest.mark.parametrize("options", [{"timestep": 0}, {"walkers": 1}, {"blocks": 0}, {"root": 3}])
def test_bad_options_are_refused(run, tmp_path, options):
    with pytest.raises(nosd.InputError, match=next(iter(options))):
        nosd.run_afqmc(run, out=tmp_path, **options)


def test_a_long_block_obeys_the_time_limit_and_resumes_where_it_stopped(run, tmp_path):
    positions = []
    for resume in (False, True, True):
        with pytest.warns(NosdWarning, match="enough blocks"):
            found = nosd.run_afqmc(
                run, out=tmp_path, walkers=8, timestep=1e-8, max_time=1e-3, resume=resume
            )
        assert (found["stopped_by"], found["blocks"]) == ("time", 0)
        positions.append(torch.load(tmp_path / "afqmc.pt")["walkers"]["hybrid_means"])
    assert 0 < len(positions[0]) < len(positions[1]) < len(positions[2])
    assert positions[2][: len(positions[0])] == positions[0]


@pytest.mark.parametrize("job", [nosd.run_afqmc, nosd.run_vmc])
def test_too_many_walkers_are_refused_before_the_state_is_cut_down(run, tmp_path, caplog, job):
    with caplog.at_level("INFO", "nosd_torch"), pytest.raises(nosd.InputError, match="GiB"):
        job(run, out=tmp_path, walkers=10**9, max_dets=1)
    assert not caplog.records


def test_mpi4py_without_an_mpi_library_counts_as_missing(run, tmp_path):
    (tmp_path / "mpi4py").mkdir()
    (tmp_path / "mpi4py" / "__init__.py").touch()
    (tmp_path / "mpi4py" / "MPI.py").write_text("raise RuntimeError('cannot load MPI library')")
    program = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import nosd_torch as nosd; "
        f"print(nosd.run_afqmc({str(run)!r}, out={str(tmp_path / 'out')!r}, blocks=1)['ranks'])"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert done.stdout.split() == [b"1"]


def test_two_mpi_ranks_share_the_walkers(run, tmp_path):
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if launcher is None:
        pytest.skip("needs mpi4py and an MPI library, as from: pip install mpi4py mpich")
    command = [launcher, "-n", "2", sys.executable, "-m", "nosd_torch", "afqmc", str(run), "--json"]
    flags = ["--out", str(tmp_path), "--walkers", "16", "--timestep", "0.05", "--blocks", "40"]
    found = json.loads(subprocess.run(command + flags, capture_output=True, check=True).stdout)
    assert found["ranks"] == 2
    assert found["energy"] == pytest.approx(systems.full_ci(systems.LIH), abs=0.015)
    assert nosd.run_afqmc(run, out=tmp_path, resume=True, blocks=41)["ranks"] == 1


def test_blocking_finds_the_error_of_a_correlated_series_and_drops_its_start():
    memory, length = 0.8, 4000
    rng = np.random.default_rng(0)
    series = lfilter([1], [1, -memory], rng.normal(size=(20, length)))
    found = [blocked(x + 50 * np.exp(-np.arange(length) / 30)) for x in series]
    exact = 1 / (1 - memory) / length**0.5
    assert np.median([x.error for x in found]) == pytest.approx(exact, rel=0.2)
    assert all(x.is_reliable and x.n_discarded >= 100 and abs(x.mean) < 4 * exact for x in found)
