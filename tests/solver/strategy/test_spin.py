"""The run takes up the projection on total spin by itself, and every export keeps working."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pyscf import fci

import nosd_torch as nosd
from nosd_torch import vmc
from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.quadrature import _wigner, spin_filter
from nosd_torch.kernels.linalg import seeded
from nosd_torch.observables.evaluator import evaluator
from tests import systems
from tests.interop.test_afqmc import energy_in


@pytest.mark.parametrize("twice_m", [0, 1, 2, 3, 5, 10, 19])
def test_the_filter_gives_no_spin_a_negative_weight(twice_m):
    rule = spin_filter(twice_m).tolist()
    kept = [
        sum(w * _wigner(twice_m + 2 * k, twice_m, np.cos(x)) for x, w in rule) for k in range(30)
    ]
    np.testing.assert_allclose(kept[:3], [1, 0, 0], atol=1e-9)
    assert min(kept) > -1e-7


@pytest.mark.parametrize("counts", [(3, 3), (3, 2)])
def test_a_filter_is_exact_where_no_higher_spin_exists(counts, kernel):
    ham = systems.random_hamiltonian(6, counts)
    psi = systems.random_state(ham, symmetry="auto,spin")
    short = copied(psi, replace(psi.projector, quadrature=spin_filter(counts[0] - counts[1])))
    found = []
    for state in (psi, short):
        prepared = evaluator(state, ham)
        coeffs, dets = prepared.read(state)
        response, elements = prepared.response(coeffs, dets), prepared.elements(dets, dets)
        total = coeffs.conj() @ elements @ state.projector.image_coeffs(coeffs)
        found.append([response.value, *response.derivative, total])
    torch.testing.assert_close(*found)


def test_the_spins_of_a_stretched_chain_alternate():
    ham = systems.molecule(systems.chain(10, 2.5))
    up, down = (ham.molecule.mo_coeff @ u.numpy() for u in ham.survey.lowest.determinant.occupied)
    spins = (up**2).sum(1) - (down**2).sum(1)
    assert (spins[1:] * spins[:-1] < -0.8).all()


def test_equilibrium_keeps_the_plain_form():
    result = nosd.solve(systems.molecule(systems.WATER, "6-31g"), steps=25)
    assert not result.state.projector.rotates_spin and not result.choices


@pytest.fixture(scope="module")
def chosen(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return out, nosd.solve(systems.molecule(systems.chain(10, 2.0)), 2, steps=20, out=out)


def test_coupled_open_shells_are_projected_and_resume_so(chosen):
    out, result = chosen
    assert "S=0" in result.sector and "projects on total spin" in " ".join(result.choices)
    assert result.energy < nosd.solve(result.hamiltonian, 2, irrep="Ag", steps=30).energy - 1e-3
    vector = nosd.fci_vector(result.state).real.numpy()
    assert fci.spin_square(vector, 10, (5, 5))[0] == pytest.approx(0, abs=1e-8)
    for again in (
        nosd.solve(result.hamiltonian, steps=3, out=out, resume=True),
        nosd.solve(result.hamiltonian, 2, steps=3, start=result),
    ):
        assert again.sector == result.sector and again.energy < result.energy + 1e-4
    assert nosd.load(out).choices[: len(result.choices)] == result.choices


def test_every_export_works_for_a_projected_state(tmp_path):
    from pyqmc.configurations.coord import OpenConfigs

    ham = systems.molecule(systems.chain(6, 2.0))
    result = nosd.solve(ham, 2, symmetry="auto,spin", irrep="Ag", steps=10)
    psi = result.state
    told = nosd.export(psi, ham, tmp_path / "a.h5", to="qmcpack")
    assert energy_in(tmp_path / "a.h5") == pytest.approx(told.energy, abs=1e-8)
    assert told.energy == pytest.approx(result.energy, abs=1e-8)
    x = torch.randn(3, 6, 3, dtype=torch.float64, generator=seeded(0))
    x[:, :, 2] += 3.8 * torch.tensor([0, 2, 4, 1, 3, 5])
    sign, log = nosd.to_pyqmc(psi, ham)[1].recompute(OpenConfigs(x.numpy()))
    np.testing.assert_allclose(
        vmc.RealSpace(psi, ham)(x).detach().exp(), sign * np.exp(log), rtol=1e-7
    )
    assert nosd.to_ipie(psi, ham, max_dets=4)[1].num_dets <= 4


def test_the_steps_leave_out_the_angles_at_which_many_open_shells_are_orthogonal():
    ham = nosd.Hamiltonian.hubbard(20, 20.0, periodic=False)
    result = nosd.solve(ham, 2, symmetry="spin,conjugation", steps=5)
    assert any("while optimising" in choice for choice in result.choices)
    assert abs(result.spin_square) < 1e-8
    assert result.history[-1].energy == pytest.approx(result.energy, abs=1e-4)


def test_a_sum_grows_on_after_a_projection_that_raised_its_energy():
    """The quartet of the N atom lies far below the doublets of its irrep."""
    ham = systems.molecule("N 0 0 0", "6-31g", spin=1)
    result = nosd.solve(ham, irrep="Au", steps=55)
    projected_at = next(x.step for x in result.decisions if x.reason.startswith("projects on"))
    assert result.state.n_dets > result.history[projected_at].n_dets
    assert result.spin_square == pytest.approx(0.75, abs=1e-6)
