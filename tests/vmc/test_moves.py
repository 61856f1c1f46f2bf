"""Walkers start in the right place, cross between fragments, and keep the right distribution."""

from itertools import product

import numpy as np
import pytest
import torch

import nosd_torch as nosd
from experiments import sampler_sweep
from experiments.common import stored
from nosd_torch import vmc
from nosd_torch.kernels.linalg import seeded
from nosd_torch.vmc.occupation.mixture import Mixture
from nosd_torch.vmc.real_space import moves, nuclear_cusp
from tests import systems

GAP = 10.0  # angstrom; the midpoint is then about 10 bohr from either end


def on_two_atoms(coeffs, up, down, charge=0):
    """A sum over the 1s orbitals of two distant protons, which `up` and `down` index."""
    ham = systems.molecule(systems.chain(2, GAP), charge=charge, spin=charge)
    sites = torch.from_numpy(np.linalg.inv(ham.molecule.mo_coeff))
    orbitals = [sites.T[torch.tensor(x, dtype=torch.long)].mT for x in (up, down)]
    return ham, vmc.RealSpace(nosd.SlaterSum(torch.tensor(coeffs), orbitals), ham)


TWO_PLACES = {
    "charge": lambda: on_two_atoms([0.6, 0.8], [[0], [1]], [[], []], charge=1),
    "spin": lambda: on_two_atoms([0.6, 0.8], [[0], [1]], [[1], [0]]),
}


def share_on_the_second_atom(sampler):
    return (sampler.configurations[:, 0, 2] > GAP).double().mean().item()


@pytest.mark.parametrize("name", TWO_PLACES)
def test_walkers_start_with_the_weights_of_the_state(name):
    ham, model = TWO_PLACES[name]()
    sampler = vmc.Sampler(model, ham, 4000, burn_in=0)
    assert share_on_the_second_atom(sampler) == pytest.approx(0.8**2, abs=0.025)


@pytest.mark.parametrize("name", TWO_PLACES)
def test_misplaced_walkers_cross_to_the_other_fragment(name):
    ham, model = TWO_PLACES[name]()
    sampler = vmc.Sampler(model, ham, 2000, burn_in=0)
    on_the_first = sampler.configurations[sampler.configurations[:, 0, 2] < GAP]
    sampler.configurations = on_the_first[torch.arange(2000) % len(on_the_first)]
    sampler.sample(60)
    assert share_on_the_second_atom(sampler) == pytest.approx(0.8**2, abs=0.035)


def test_jumps_alone_sample_the_density(monkeypatch):
    monkeypatch.setattr(moves, "_JUMP_SHARE", 1.0)
    mf = systems.mean_field("He 0 0 0", "6-31g")
    ham = systems.molecule("He 0 0 0", "6-31g")
    psi = nosd.SlaterSum(torch.ones(1), [u[None] for u in ham.reference.occupied])
    positions = vmc.Sampler(vmc.RealSpace(psi, ham), ham, 4000, burn_in=40).configurations
    squares = positions.square().sum((1, 2))
    expected = (mf.mol.intor("int1e_r2") * mf.make_rdm1()).sum()
    assert abs(squares.mean() - expected) < 4 * squares.std() / 4000**0.5


def test_strings_are_drawn_with_the_stated_probability():
    _, psi = systems.form("projected")
    mixture = Mixture.of_state(psi)
    strings, counts = mixture.draw(20_000, seeded(0)).unique(dim=0, return_counts=True)
    expected = 20_000 * mixture.log_probability(strings).exp()
    assert expected.sum() == pytest.approx(20_000)
    assert ((counts - expected).abs() < 4 * expected.sqrt()).all()


def test_strings_that_no_hop_connects_get_their_weights():
    """The two strings differ in four electrons, and the mean field is neither of them."""
    ham = systems.random_hamiltonian(4, (2, 2))
    dets = torch.eye(4)[torch.tensor([[0, 1], [2, 3]])].mT
    psi = nosd.SlaterSum(torch.tensor([0.6, 0.8]), [dets, dets])
    sampler = vmc.Sampler(psi, ham, 2000, burn_in=0)
    assert sampler.configurations[:, 3].mean() == pytest.approx(0.8**2, abs=0.035)
    sampler.configurations = torch.tensor([1.0, 1, 0, 0] * 2).double().repeat(2000, 1)
    assert sampler.sample(8)[:, 3].mean() == pytest.approx(0.8**2, abs=0.035)


@pytest.mark.parametrize("name", ["two H2 molecules", "Na+ and H2, BFD"])
def test_separated_fragments_give_the_analytic_energy(name):
    result = sampler_sweep.solved(name)
    model = vmc.RealSpace(result.state, result.hamiltonian)
    found = sampler_sweep.compare(result, model, walkers=300, samples=15)
    assert abs(found["standard_errors"]) < 4 and found["error"] < 0.05


def test_a_device_moves_an_electron_without_reading_back():
    """A tensor on the meta device has no values, so any read-back raises."""
    ham = systems.molecule(systems.LIH)
    model = vmc.Jastrow(systems.random_state(ham, symmetry="none"), ham, three_body=True)
    mover = moves.PositionMoves(model, ham, torch.device("cpu"))
    positions = mover.start(4, seeded(0))
    draws = moves._Draws(*(x.to("meta") for x in mover._draws(positions, seeded(0))))
    walkers = vmc.Walkers(model.to("meta"), positions)
    walkers._is_fixed = True  # as within a sweep
    assert mover._move_each(walkers, draws, repair=False).shape == (4, 4)


def test_a_device_takes_the_same_steps_past_singular_determinants(monkeypatch):
    """Each determinant of this state vanishes wherever the other one matters."""
    ham = systems.molecule(systems.chain(2, 5.0), "6-31g", spin=2)
    orbitals = torch.from_numpy(np.linalg.inv(ham.molecule.mo_coeff))
    up = orbitals.T[torch.tensor([[0, 1], [0, 2], [2, 3]])].mT
    model = vmc.Jastrow(nosd.SlaterSum(torch.ones(3), [up, up[..., :0]]), ham)
    expected = vmc.Sampler(model, ham, 50, burn_in=6).configurations
    repairs = []
    repair = vmc.Walkers.repair
    monkeypatch.setattr(vmc.Walkers, "repair", lambda x: repairs.append(repair(x)) or repairs[-1])
    for module in (moves, nuclear_cusp):
        monkeypatch.setattr(module, "can_read_freely", lambda _: False)
    torch.testing.assert_close(vmc.Sampler(model, ham, 50, burn_in=6).configurations, expected)
    assert any(len(x) for x in repairs)


def test_the_stored_sweep_is_complete_and_within_four_errors():
    rows = stored("sampler_sweep")
    assert list(rows) == list(sampler_sweep.SYSTEMS) and len(rows) == 24
    for row, space in product(rows.values(), ["real_space", "occupation_space"]):
        error = max(row[space]["error"], sampler_sweep.SMALLEST_ERROR)
        assert abs(row[space]["energy"] - row["analytic"]) < 4 * error
