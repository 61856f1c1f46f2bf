"""Sampled overlaps, against dense vectors."""

import numpy as np
import pytest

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
