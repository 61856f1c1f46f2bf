"""The quick forms of AFQMC's steps agree with plain ones."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nosd_torch as nosd
from nosd_torch.jobs.afqmc.population import MPIHandler, Population, Setup
from nosd_torch.jobs.afqmc.store import AfqmcOptions
from nosd_torch.kernels.fused.exponential import Exponential
from nosd_torch.kernels.greens import Greens
from nosd_torch.system.hamiltonian.unfrozen import full_basis_form
from tests import systems


@given(st.integers(1, 9), st.integers(1, 4), st.integers(1, 20), st.integers(0, 99))
def test_the_exponential_is_that_of_torch(size, width, count, seed):
    rng = torch.Generator().manual_seed(seed)
    matrices = torch.randn(size, size, 5, dtype=torch.float64, generator=rng)
    matrices = matrices + matrices.transpose(0, 1)
    weights = 0.01 * torch.randn(count, 5, dtype=torch.complex128, generator=rng)
    columns = torch.randn(count, size, width, dtype=torch.complex128, generator=rng)
    exponent = torch.einsum("pqx,wx->wpq", matrices.to(weights), weights).contiguous()
    found = Exponential(matrices, 6)(weights, columns)
    torch.testing.assert_close(found, exponent.matrix_exp() @ columns, atol=1e-6, rtol=0)


@pytest.mark.parametrize("fused", ["0", "1"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_determinants_without_overlap_still_add_to_the_greens_function(monkeypatch, fused, dtype):
    monkeypatch.setenv("NOSD_FUSED", fused)
    unit = torch.eye(8, dtype=dtype)
    up = torch.stack([unit[:, [0, 1, 2, 3]], unit[:, [0, 1, 2, 7]], unit[:, [4, 5, 6, 7]]])
    down = unit[None, :, :1].expand(3, -1, -1)
    coeffs = torch.tensor([2.0, 0.5, 0.3], dtype=dtype)
    overlaps, (half, _) = Greens(coeffs, (up, down))((up[:1], down[:1]))
    expected = up[0].clone()
    expected[7, 3] = 0.25
    torch.testing.assert_close(overlaps, coeffs[:1], atol=1e-5, rtol=0)
    torch.testing.assert_close(half[0], expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("atoms, spin", [(systems.WATER, 0), ("S 0 0 0; H 0 0 1.34", 1)])
def test_a_population_follows_ipies_own_propagator_in_double_precision(atoms, spin):
    from ipie.propagation.phaseless_generic import PhaselessGeneric

    from nosd_torch.interop.ipie_trial import BatchedNOCI

    mf = systems.mean_field(atoms, "6-31g", spin)
    ham = nosd.Hamiltonian.from_pyscf(mf, active=(4 - spin, 4))
    psi = nosd.solve(ham, 2, symmetry="none", steps=3).state
    form = full_basis_form(ham.molecule)
    setup = Setup(AfqmcOptions(walkers=8), form, psi.state_dict(), None, 0, "cpu")
    ours = Population(setup, MPIHandler())
    found = [ours.advance() for _ in range(2)]

    plain = Population(setup, MPIHandler())
    plain._trial = BatchedNOCI(psi, form)
    plain._walkers.rhf = False
    plain._propagator = PhaselessGeneric(setup.options.timestep)
    plain._propagator.build(plain._hamiltonian, plain._trial)
    plain._propagator.stable_steps = 1
    np.testing.assert_allclose(found, [plain.advance() for _ in range(2)], atol=1e-4, rtol=0)
