"""Sampled overlaps, against dense vectors."""

import numpy as np
import pytest
import torch

import nosd_torch as nosd
from nosd_torch import vmc
from nosd_torch.vmc.overlaps import local_projection
from tests import dense, systems


def test_the_projection_on_another_state_does_not_depend_on_the_norms():
    ham = systems.molecule(systems.chain(2, 1.0))
    psi, phi = (systems.random_state(ham, 1, symmetry="none") for _ in range(2))
    phi.orbitals[0].detach()[:, 0] *= 3j
    phi.coeffs.detach().mul_(300j)
    samplers = [vmc.Sampler(x, ham, 4000, burn_in=3, seed=k) for k, x in enumerate((psi, phi))]
    expected = abs(np.vdot(dense.vector(phi), dense.vector(psi))) ** 2
    assert 0.1 < expected < 0.9
    assert local_projection(*samplers).mean().item() == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("second, expected", [([1, 2], 0.48**2), ([2, 3], 0)])
def test_states_may_vanish_on_each_others_strings(second, expected):
    ham, unit = systems.random_hamiltonian(4, (1, 1)), torch.eye(4)[:, :, None]
    states = [nosd.SlaterSum(torch.tensor([0.6, 0.8]), [unit[x]] * 2) for x in ([0, 1], second)]
    samplers = [vmc.Sampler(x, ham, 4000, burn_in=1, seed=k) for k, x in enumerate(states)]
    assert local_projection(*samplers).mean().item() == pytest.approx(expected, abs=0.03)
