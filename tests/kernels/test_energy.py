import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nosd_torch as nosd
from nosd_torch.kernels import types
from nosd_torch.kernels.elements import torch_only
from nosd_torch.observables import evaluator as evaluator_module
from nosd_torch.observables.evaluator import evaluator
from tests import dense, systems
from tests.plain import plain_energy

DEFICITS = [((), ()), ((0,), ()), ((0, 0), ()), ((0,), (0,)), ((0, 0), (0,)), ((0, 0), (0, 0))]


def check_gradient(psi, ham):
    """Against the dense vector, and against autograd through Loewdin's rules."""
    value = nosd.energy(psi, ham)
    assert value.item() == pytest.approx(
        dense.mean(dense.hamiltonian(ham), dense.vector(psi)), abs=1e-9
    )
    images = psi.projector.images(tuple(psi.orbitals))
    integrals = ham.integrals.to(psi.coeffs.device)
    plain = plain_energy(integrals, psi.projector.image_coeffs(psi.coeffs), images)
    parameters = list(psi.parameters())
    expected = torch.autograd.grad(plain, parameters, materialize_grads=True)
    torch.testing.assert_close(torch.autograd.grad(value, parameters), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", systems.FORMS)
def test_energy_and_gradient_match_the_dense_vector(name, kernel, device):
    ham, psi = systems.form(name)
    psi, matrix = psi.to(device), dense.hamiltonian(ham)
    value = nosd.energy(psi, ham)
    assert value.item() == pytest.approx(dense.mean(matrix, dense.vector(psi)), abs=1e-9)
    with torch.no_grad():  # the energy alone has its own path
        assert nosd.energy(psi, ham).item() == pytest.approx(value.item(), abs=1e-9)
    value.backward()
    amplitudes = psi(torch.tensor(dense.occupations(8))).exp() if name != "strings" else None
    if amplitudes is None:
        return check_gradient(psi, ham)
    operator = torch.tensor(matrix.toarray()).to(amplitudes)
    quotient = (amplitudes.conj() @ operator @ amplitudes).real / amplitudes.norm() ** 2
    expected = torch.autograd.grad(quotient, list(psi.parameters()), materialize_grads=True)
    torch.testing.assert_close(tuple(p.grad for p in psi.parameters()), expected, atol=1e-9, rtol=0)


def test_projected_gradient_matches_autograd(kernel):
    ham = systems.molecule(systems.chain(4, 1.2), spin=1, charge=1)
    check_gradient(systems.random_state(ham, 2), ham)


@pytest.mark.parametrize("symmetry", ["conjugation", "spin"])
def test_sums_that_fill_several_tiles_and_strips_agree_with_the_torch_formulas(symmetry, kernel):
    ham = systems.random_hamiltonian(13, (4, 2))
    psi = systems.random_state(ham, 9, symmetry=symmetry)
    with torch_only():
        expected = nosd.energy(psi, ham)
    value = nosd.energy(psi, ham)
    with torch.no_grad():
        values = [value.item(), nosd.energy(psi, ham).item()]
    assert values == pytest.approx([expected.item()] * 2, abs=1e-9)
    gradients = (torch.autograd.grad(x, list(psi.parameters())) for x in (value, expected))
    torch.testing.assert_close(*gradients, atol=1e-9, rtol=0)


@pytest.mark.parametrize("values", DEFICITS)
def test_singular_overlaps(values, kernel, device):
    ham = systems.random_hamiltonian(4, (2, 2))
    check_gradient(systems.with_overlap(ham, values).to(device), ham)


@pytest.mark.parametrize("power", range(17))
def test_singular_values_from_one_to_rounding(power, kernel):
    ham, s = systems.random_hamiltonian(5, (3, 2)), 10.0**-power
    for values in (((s,), ()), ((s,), (s,)), ((s, s), (s**0.5,))):
        check_gradient(systems.with_overlap(ham, values, power), ham)


@given(st.integers(1, 4), st.data(), st.integers(0, 5))
def test_any_filling(size, data, seed):
    counts = data.draw(st.tuples(*[st.integers(0, size)] * 2).filter(sum))
    ham = systems.random_hamiltonian(size, counts, seed)
    check_gradient(systems.random_state(ham, 2, seed, symmetry="none"), ham)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_chunks_and_threads_change_nothing(mode, kernel, monkeypatch):
    ham, psi = systems.form("projected")
    whole, threads = nosd.energy(psi, ham).item(), torch.get_num_threads()
    monkeypatch.setattr(types, "WORK_BYTES", 5000)
    torch.set_num_threads(3)
    try:
        with mode():
            assert nosd.energy(psi, ham).item() == pytest.approx(whole, abs=1e-12)
    finally:
        torch.set_num_threads(threads)


def test_single_precision_is_close_to_double():
    ham = systems.molecule(systems.WATER, "6-31g")
    psi = nosd.SlaterSum.from_reference(ham, 4)
    prepared = evaluator(psi, ham)
    single, double = (prepared.response(*prepared.read(psi), single=x) for x in (True, False))
    np.testing.assert_allclose(single.value, double.value, atol=1e-5)
    np.testing.assert_allclose(single.derivative[0], double.derivative[0], atol=1e-4)


def test_a_zero_state_has_no_energy():
    ham, psi = systems.form("plain")
    with pytest.raises(nosd.InputError, match="zero"):
        nosd.energy(nosd.SlaterSum(0 * psi.coeffs, list(psi.orbitals)), ham)


@pytest.mark.parametrize("name", systems.FORMS)
def test_bands_of_bras_give_the_steps_of_the_whole_matrix(monkeypatch, name):
    ham, start = systems.form(name)
    found = []
    for band_cost in (1e30, 1.0):
        monkeypatch.setattr(evaluator_module, "_BAND_COST", band_cost)
        psi = copy.deepcopy(start)
        optimizer = nosd.LBFGS(psi, ham)
        with torch.no_grad():
            found.append([float(nosd.energy(psi, ham)), optimizer.step(), optimizer.step()])
    assert found[1] == pytest.approx(found[0], abs=1e-8)
