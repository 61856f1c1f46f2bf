"""One rank's walkers: their start, their branching and their stored form."""

import numpy as np
import pytest

import nosd_torch as nosd
from nosd_torch.afqmc.population import MPIHandler, Population, Setup
from nosd_torch.afqmc.store import Plan
from nosd_torch.hamiltonian.unfrozen import cholesky_form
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
