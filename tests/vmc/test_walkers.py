"""One-electron moves and ECPs, against fresh evaluations, PyQMC and analytic energies."""

from functools import cache

import numpy as np
import pytest
import torch
from pyscf import gto, scf

import nosd_torch as nosd
from nosd_torch import vmc
from nosd_torch.vmc.real_space import ecp
from nosd_torch.vmc.tangents import tangents
from tests import systems
from tests.vmc.test_occupation import Opaque
from tests.vmc.test_real_space import positions


@cache
def with_ecp(atom, kind="ccecp"):
    basis = {"ccecp": "ccecp-cc-pvdz", "bfd": "bfd-vdz"}[kind]
    mol = gto.M(atom=atom, basis=basis, ecp=kind, symmetry=True, verbose=0)
    return nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run())


CASES = {
    "ecp": lambda: (with_ecp("Be 0 0 0; H 0 0 1.3; H 0 0.4 -1.3"), {}),
    "complex": lambda: (systems.molecule(systems.LIH), {"symmetry": "none"}),
    "open shell": lambda: (systems.molecule(systems.chain(3, 1.0), "6-31g", 1), {}),
    "spin": lambda: (systems.molecule(systems.chain(4, 1.5)), {"symmetry": "auto,spin"}),
    "spin and core": lambda: (systems.molecule(systems.LIH, frozen=1), {"total_spin": 1}),
    "one spin": lambda: (systems.molecule(systems.chain(2, 1.0), "6-31g", 2), {}),
}


def dressed(name, device="cpu"):
    ham, options = CASES[name]()
    model = vmc.Jastrow(systems.random_state(ham, 2, **options).to(device), ham, three_body=True)
    rng = torch.Generator().manual_seed(1)
    for p in (model.weights, model.triples):
        p.detach().copy_(0.1 * torch.randn(p.shape, generator=rng))
    return ham, model, positions(sum(model.slater.n_electrons)).to(device)


def assert_fresh(walkers, tolerance):
    ratio = (walkers.log - walkers.wavefunction(walkers.positions)).exp()
    assert (ratio - 1).abs().max() < tolerance


@pytest.mark.parametrize("name", CASES)
def test_ratios_gradients_and_updates_match_fresh_values(name, device):
    ham, model, x = dressed(name, device)
    walkers, mask = vmc.Walkers(model, x), torch.tensor([1, 0, 1, 1, 0], device=device) > 0
    for electron in [*range(x.shape[1]), 0]:
        moved = walkers.positions.clone()
        moved[:, electron] += 0.3 * x[:, -electron].flip(1)
        points, log = moved[:, electron].clone(), model(moved.requires_grad_())
        torch.testing.assert_close(
            walkers.ratio(electron, points) + 0j, (log.detach() - walkers.log).exp()
        )
        expected = torch.autograd.grad(log.real.sum(), moved)[0][:, electron]
        torch.testing.assert_close(walkers.gradient(electron, points).real, expected)
        walkers.accept(electron, points, mask)
        assert_fresh(walkers, 1e-10)
    torch.testing.assert_close(
        *(vmc.local_energy(f, ham, x, seed=0) for f in (model, Opaque(model)))
    )


def test_thousands_of_updates_leave_no_drift():
    ham, _ = CASES["ecp"]()
    model = vmc.RealSpace(systems.random_state(ham, real=True), ham)
    walkers, steps = vmc.Walkers(model, positions(4, 25)), 0.5 * positions(25, 2_003)
    for move, step in enumerate(steps):
        points = 0.8 * walkers.positions[:, move % 4] + step
        walkers.accept(move % 4, points, step[:, 0] > -0.4)
        if move % 199 == 0:
            assert_fresh(walkers, 1e-8)
    assert_fresh(walkers, 1e-8)


def test_a_walker_passes_through_singular_determinants():
    """On the axis, every determinant that holds a pi orbital vanishes."""
    ham, unit = systems.molecule(systems.LIH), torch.eye(6)
    dets = torch.stack([unit[:, [0, 1]], unit[:, [0, 3]], unit[:, [3, 4]]])
    model = vmc.RealSpace(nosd.SlaterSum(torch.tensor([1, 0.5, 0.3]), [dets, dets]), ham)
    x, mask = positions(4), torch.ones(5, dtype=torch.bool)
    walkers = vmc.Walkers(model, x)
    for scale in (torch.tensor([0, 0, 1.0]), torch.tensor([0, 0, 2.0]), 1.0):
        for electron in range(4):
            walkers.accept(electron, scale * x[:, electron], mask)
            assert_fresh(walkers, 1e-9)


@pytest.mark.parametrize("name", ["ecp", "complex", "spin and core"])
def test_the_derivatives_by_the_parameters_match_autograd(name):
    _, model, x = dressed(name)
    model.requires_grad_()
    rows, stiffness = tangents(model, x)
    torch.testing.assert_close(rows, tangents(Opaque(model), x).rows)
    shifts = 1e-5 * torch.eye(x[0].numel(), dtype=x.dtype).view(-1, 1, *x.shape[1:])
    model.slater.requires_grad_(False)
    slopes = (
        torch.cat([tangents(model, x + d).rows - tangents(model, x - d).rows for d in shifts])[:, 0]
        / 2e-5
    )
    torch.testing.assert_close(stiffness, slopes.T @ slopes / (2 * len(x)), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    "atom, kind", [(systems.WATER, "ccecp"), ("S 0 0 0; H 0 1 0.9; H 0 -1 0.9", "bfd")]
)
def test_ecp_energies_match_pyqmc_on_one_grid(atom, kind, monkeypatch):
    from pyqmc.configurations.coord import OpenConfigs
    from pyqmc.observables import eval_ecp
    from pyqmc.observables.accumulators import EnergyAccumulator

    def grid(count, points, *_):
        return np.full(points, 1 / points), ecp.sphere(points > 6).numpy()[None]

    monkeypatch.setattr(
        ecp, "randomly_rotated", lambda points, count, rng: points.expand(count, -1, -1)
    )
    monkeypatch.setattr(eval_ecp, "get_rot", grid)
    ham, x = with_ecp(atom, kind), positions(8)
    psi = systems.random_state(ham, 2)
    mol, wf = nosd.to_pyqmc(psi, ham)
    wf.recompute(configs := OpenConfigs(x.numpy().copy()))
    expected = EnergyAccumulator(mol, threshold=-1)(configs, wf)["total"]
    np.testing.assert_allclose(
        vmc.local_energy(vmc.RealSpace(psi, ham), ham, x), expected, atol=1e-8, rtol=0
    )


@pytest.mark.parametrize("name, samples", [("ecp", 60), ("open shell", 60), ("spin", 120)])
def test_sampling_reproduces_the_analytic_energy(name, samples):
    ham, options = CASES[name]()
    result = nosd.solve(ham, 1, steps=15, **options)
    sampler = vmc.Sampler(vmc.RealSpace(result.state, ham), ham, 1000, burn_in=20)
    found = vmc.estimate(sampler, samples)
    assert abs(found.energy - result.energy) < 3 * found.error < 0.03


def test_determinants_train_together_with_the_jastrow_factor():
    ham = with_ecp("H 0 0 0; H 0 0 1.4")
    start = nosd.SlaterSum.from_reference(ham, 1, seed=3)
    sampler = vmc.Sampler(vmc.Jastrow(start, ham, three_body=True), ham, 400, burn_in=10)
    vmc.train(sampler, 15)
    alone = vmc.estimate(sampler, 40)
    sampler.wavefunction.requires_grad_()
    vmc.train(sampler, 40)
    joint = vmc.estimate(sampler, 40)
    assert joint.energy < alone.energy + 3 * alone.error and joint.variance < alone.variance / 2
