import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyscf import mp

import nosd_torch as nosd
from nosd_torch.observables.laplace import laplace_rule
from nosd_torch.observables.second_order import LEAST_GAP, LaplaceSecondOrder
from tests import dense, systems
from tests.kernels.test_energy import DEFICITS


def dense_spectrum(psi, ham):
    """The values of F - F0, and the weight of the residual on each, by dense algebra alone."""
    size, v, matrix = ham.n_orbitals, dense.vector(psi), dense.hamiltonian(ham)
    residual = matrix @ v - dense.mean(matrix, v) * v
    hops = dense.hops(size)
    density = np.array(
        [[dense.mean(hops[0][p][q] + hops[1][p][q], v) for q in range(size)] for p in range(size)]
    )
    fock, block = 0, ham.integrals.two_body.block
    for s in (0, 1):
        coulomb = sum(np.einsum("pqrs,rs->pq", block(s, t), density) for t in (0, 1))
        exchange = np.einsum("prsq,rs->pq", block(s, s), density)
        fock = fock + (ham.integrals.one_body[s].numpy() + (coulomb - exchange) / 2) / 2
    levels, orbitals = np.linalg.eigh(fock)
    lowest = dense.determinant([orbitals[:, :n] for n in ham.n_electrons])
    residual = residual - lowest * np.vdot(lowest, residual)
    inside = dense.occupations(2 * size).sum(1) == sum(ham.n_electrons)
    operator = (dense.one_body(fock, 0) + dense.one_body(fock, 1))[inside][:, inside]
    values, vectors = np.linalg.eigh(operator.toarray())
    weights = abs(vectors.T @ residual[inside]) ** 2
    return values - sum(levels[:n].sum() for n in ham.n_electrons), weights


def check_integrand(psi, ham):
    times, (values, weights) = np.array([0, 0.1, 0.7]), dense_spectrum(psi, ham)
    with torch.no_grad():
        found = LaplaceSecondOrder(psi, ham)(torch.from_numpy(times))
    np.testing.assert_allclose(
        found.cpu(), np.exp(-np.outer(times, values)) @ weights, atol=1e-8, rtol=0
    )
    return values, weights


@pytest.mark.parametrize("name", systems.FORMS)
def test_integrand_and_integral_match_dense_algebra(name, kernel, device):
    ham, psi = systems.form(name)
    values, weights = check_integrand(psi.to(device), ham)
    low = values < LEAST_GAP  # a degenerate Fermi level, as on the ring, has no integral of its own
    expected, excess = -(weights[~low] / values[~low]).sum(), 10 * weights[low].sum() / LEAST_GAP
    assert 1.01 * expected - excess <= nosd.second_order(psi, ham) <= 0.99 * expected


@pytest.mark.parametrize("options", [{}, {"irrep": "T0=0.2turn"}, {"symmetry": "auto,spin"}])
def test_the_integral_on_a_lattice_with_a_gap(options):
    ham = nosd.Hamiltonian.hubbard(5, 2.0, n_electrons=4, spin=2)
    psi = systems.random_state(ham, 2, **options)
    values, weights = check_integrand(psi, ham)
    kept = weights > 1e-20
    assert nosd.second_order(psi, ham) == pytest.approx(
        -(weights[kept] / values[kept]).sum(), rel=0.01
    )


@pytest.mark.parametrize("values", DEFICITS)
def test_orthogonal_pairs(values):
    ham = systems.random_hamiltonian(4, (2, 2))
    check_integrand(systems.with_overlap(ham, values), ham)


@pytest.mark.parametrize("system", [(systems.WATER, "cc-pvdz"), ("Li 0 0 0; Cl 0 0 2.0", "sto-3g")])
def test_hartree_fock_gives_mp2_also_with_a_deep_core(system):
    ham = systems.molecule(*system)
    psi = nosd.SlaterSum(torch.ones(1), [u[None].flip(2) for u in ham.reference.occupied])
    expected = mp.MP2(systems.mean_field(*system)).kernel()[0]
    assert nosd.second_order(psi, ham) == pytest.approx(expected, rel=0.01)


@given(st.floats(0.1, 2), st.floats(1, 3000))
def test_the_quadrature_gives_the_reciprocal(lowest, ratio):
    times, weights = laplace_rule(lowest, lowest * ratio, 0.003)
    x = lowest * np.geomspace(1, ratio, 50)
    np.testing.assert_allclose(np.exp(-np.outer(x, times)) @ weights, 1 / x, rtol=0.01)
