"""One rank's walkers: their start, their branching and their stored form."""

import numpy as np
import pytest
import torch

import nosd_torch as nosd
from nosd_torch.jobs.afqmc.population import MPIHandler, Population, Setup
from nosd_torch.jobs.afqmc.store import Plan
from nosd_torch.system.hamiltonian.unfrozen import cholesky_form
from tests import systems


def setup_of(psi, ham):
    form = cholesky_form(ham, active_only=True)
    return Setup(Plan(walkers=8, timestep=0.1), form, psi.state_dict(), None, 0, "cpu")


@pytest.fixture(scope="module")
def doublet():
    ham = systems.molecule(systems.chain(3, 1.0), "6-31g", 1)
    return setup_of(nosd.solve(ham, 2, symmetry="none", steps=5).state, ham)


def test_each_heavy_walker_gets_its_own_copy(doublet):
    population = Population(doublet, MPIHandler())
    walkers = population._walkers
    walkers.phia[:, 0, 0] = np.arange(8)
    walkers.weight = np.array([2.5, 0, 2.7, 0, 2.8, 0, 0, 0])
    population._control.min_weight = 0
    population._control.pop_control(walkers, population._comm)
    alive = walkers.weight > 0
    assert sorted(walkers.phia[alive, 0, 0].real) == [0, 0, 2, 2, 4, 4]


def test_stored_walkers_stay_restricted_and_a_broken_one_dies(doublet):
    population = Population(doublet, MPIHandler())
    population.advance()
    stored = population.state()
    assert stored.down.equal(stored.up[:, :, :1])
    stored.hybrid_energies[3] = np.nan
    resumed = Population(doublet._replace(walkers=stored), MPIHandler())
    assert resumed._walkers.rhf and np.isfinite([resumed.advance(), resumed.advance()]).all()


def test_walkers_do_not_begin_near_the_node_of_the_trial():
    ham = systems.molecule(systems.chain(2, 0.8), "6-31g")
    unit = torch.eye(4, dtype=torch.complex128)[:, :, None]
    psi = nosd.SlaterSum(torch.tensor([1, -1, 1e-4]), [unit[[0, 1, 0]], unit[[1, 0, 0]]])
    walkers = Population(setup_of(psi, ham), MPIHandler())._walkers
    assert not walkers.rhf and abs(walkers.ovlp[0]) > 0.5


def test_a_double_excitation_adds_to_the_local_energy_without_any_overlap():
    ham = systems.molecule(systems.chain(2, 0.8), "sto-3g")
    unit = torch.eye(2, dtype=torch.complex128)[:, :, None]
    hamiltonian, trial = nosd.to_ipie(nosd.SlaterSum(torch.tensor([1, -0.25]), [unit, unit]), ham)
    exchange = hamiltonian.chol[1] @ hamiltonian.chol[1]
    found = trial.local_energies(hamiltonian, trial.restricted_walkers(1))[0, 0]
    assert found == pytest.approx(ham.reference_energy - 0.25 * exchange, abs=1e-7)
