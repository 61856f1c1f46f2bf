import numpy as np
import pytest
import torch
from pyscf import gto

import nosd_torch as nosd
from nosd_torch import vmc
from nosd_torch.vmc.real_space.gaussians import Gaussians
from tests import systems
from tests.vmc.test_occupation import Opaque


def positions(count, batch=5):
    return torch.randn(
        batch, count, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )


@pytest.mark.parametrize("cart", [False, True])
def test_gaussians_match_pyscf(cart):
    mol, points = gto.M(atom=systems.LIH, basis="cc-pvqz", cart=cart), positions(1, 20)[:, 0]
    expected = mol.eval_gto("GTOval_cart_deriv2" if cart else "GTOval_sph_deriv2", points.numpy())
    np.testing.assert_allclose(Gaussians(mol)(points), expected[0], atol=1e-12)
    np.testing.assert_allclose(
        Gaussians(mol).derivatives(points).transpose(0, 1),
        [*expected[:4], expected[[4, 7, 9]].sum(0)],
        atol=1e-11,
    )


@pytest.mark.parametrize("kind", [vmc.RealSpace, vmc.Jastrow])
@pytest.mark.parametrize("symmetry", ["auto", "none"])
@pytest.mark.parametrize(
    "system, count",
    [((systems.LIH, "sto-3g", 0, 0, 1), 4), ((systems.chain(2, 1.0), "6-31g", 2), 2)],
)
def test_analytic_local_energy_matches_autograd(kind, symmetry, system, count, device):
    ham = systems.molecule(*system)
    model, x = (
        kind(systems.random_state(ham, symmetry=symmetry).to(device), ham),
        positions(count).to(device),
    )
    if kind is vmc.Jastrow:
        torch.nn.init.constant_(model.weights, 0.1)
    torch.testing.assert_close(model.derivatives(x).log.exp(), model(x).exp().detach())
    torch.testing.assert_close(
        vmc.local_energy(model, ham, x), vmc.local_energy(Opaque(model), ham, x)
    )


@pytest.mark.parametrize("other", [1, 2])
def test_the_cusps_keep_the_local_energy_finite(other):
    ham = systems.molecule(systems.LIH)
    psi, x = systems.random_state(ham), positions(4, 1).repeat(2, 1, 1)
    x[:, other] = x[:, 0] + torch.tensor([[1e-4], [1e-5]])
    bare, dressed = (
        vmc.local_energy(kind(psi, ham), ham, x).diff().abs()
        for kind in (vmc.RealSpace, vmc.Jastrow)
    )
    assert bare > 1e4 and dressed < 1


def test_sampling_reproduces_the_energy_and_a_jastrow_factor_lowers_it():
    ham = systems.molecule(systems.LIH)
    result = nosd.solve(ham, 1, steps=20)
    bare = vmc.estimate(vmc.Sampler(vmc.RealSpace(result.state, ham), ham, 1000, burn_in=20), 60)
    assert abs(bare.energy - result.energy) < 3 * bare.error
    sampler = vmc.Sampler(vmc.Jastrow(result.state, ham), ham, 1000, burn_in=10)
    vmc.train(sampler, 25)
    dressed = vmc.estimate(sampler, 40)
    assert (
        dressed.energy < result.energy - 10 * dressed.error and dressed.variance < bare.variance / 3
    )


def test_far_electrons_and_single_precision():
    ham = systems.molecule(systems.LIH)
    model, x = vmc.RealSpace(systems.random_state(ham), ham), positions(4)
    expected = model(x).exp()
    assert not model(20 * x).isnan().any()
    torch.testing.assert_close(model.float()(x).exp().cdouble(), expected, atol=1e-7, rtol=1e-3)
