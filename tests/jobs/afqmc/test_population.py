"""One rank's walkers: their start, their branching and their stored form."""

import numpy as np
import pytest
import torch
from ipie.qmc.afqmc import AFQMC
from ipie.walkers.pop_controller import PopController

import nosd_torch as nosd
from nosd_torch.jobs.afqmc.population import MPIHandler, Population, Setup
from nosd_torch.jobs.afqmc.store import AfqmcOptions
from nosd_torch.system.hamiltonian.unfrozen import cholesky_form
from tests import systems

H3 = systems.chain(3, 1.0)


def setup_of(psi, ham):
    form = cholesky_form(ham, active_only=True)
    return Setup(AfqmcOptions(walkers=8, timestep=0.1), form, psi.state_dict(), None, 0, "cpu")


@pytest.fixture(scope="module")
def doublet():
    ham = systems.molecule(H3, "6-31g", 1)
    return setup_of(nosd.solve(ham, 2, symmetry="none", steps=5).state, ham)


def test_in_ipies_own_driver_each_heavy_walker_gets_its_own_copy():
    ham = systems.molecule(H3, "6-31g", 1)
    hamiltonian, trial = nosd.to_ipie(nosd.SlaterSum.from_reference(ham, 1), ham)
    driver = AFQMC.build(trial.num_elec, hamiltonian, trial, num_walkers=8, verbose=False)
    walkers = driver.walkers
    walkers.phia[:, 0, 0] = np.arange(8)
    walkers.weight = np.array([2.5, 0, 2.7, 0, 2.8, 0, 0, 0])
    control = PopController(8, 1, min_weight=0, max_weight=2)
    control.pop_control(walkers, driver.mpi_handler.comm)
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


def test_a_block_in_pieces_gives_the_same_energy(doublet):
    whole = Population(doublet, MPIHandler())
    expected = [None, whole.advance(), None, whole.advance()]
    pieces = Population(doublet, MPIHandler())
    assert [pieces.advance(0) for _ in range(4)] == expected


def test_a_walker_with_broken_orbitals_is_replaced(doublet):
    population = Population(doublet, MPIHandler())
    population.advance()
    walkers = population._walkers
    propagate = population._propagator.apply_VHS

    def spoil(*given):
        propagate(*given)
        walkers.phia[2, 0, 0] = np.nan

    population._propagator.apply_VHS = spoil
    population._propagator.stable_steps = 1
    assert population.advance() == pytest.approx(systems.full_ci(H3, "6-31g", 1), abs=0.1)
    assert all(x.isfinite().all() for x in population.state()[:4])
