"""The energy under autograd and torch.func, judged by autograd through Loewdin's rules."""

import copy
from dataclasses import replace

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad, functional

import nosd_torch as nosd
from tests import dense, systems
from tests.plain import plain_energy


def as_function(psi, ham):
    """The state's real numbers, its energy as a function of them, and the judge's."""
    tensors = [psi.coeffs, *psi.orbitals]
    x = torch.view_as_real(torch.cat([t.detach().flatten() for t in tensors]))

    matrix = torch.tensor(dense.hamiltonian(ham).toarray())

    def unpacked(x):
        parts = torch.complex(x[:, 0], x[:, 1]).split([t.numel() for t in tensors])
        coeffs, *dets = (p.view(t.shape) for p, t in zip(parts, tensors, strict=True))
        return coeffs, tuple(dets)

    def energy(x):
        return nosd.energy(nosd.SlaterSum(*unpacked(x), psi.projector, real=psi.real), ham)

    def plain(x):
        coeffs, dets = unpacked(x)
        projector = psi.projector
        return plain_energy(ham.integrals, projector.image_coeffs(coeffs), projector.images(dets))

    def from_amplitudes(x):
        state = nosd.SlaterSum(*unpacked(x), psi.projector)
        amplitudes = state(torch.tensor(dense.occupations(2 * ham.n_orbitals))).exp()
        return (
            amplitudes.conj() @ matrix.to(amplitudes) @ amplitudes
        ).real / amplitudes.norm() ** 2

    is_plain = psi.n_images == 1 and len(psi.orbitals) == 2
    return x, energy, plain if is_plain else from_amplitudes


def check_hessian_product(psi, ham, share=1e-9):
    x, energy, judge = as_function(psi, ham)
    v = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(1)).to(x)
    expected = functional.vhp(judge, x, v)[1]
    found = functional.hvp(energy, x, v)[1]
    torch.testing.assert_close(found, expected, atol=share * float(expected.abs().max()), rtol=0)


@pytest.mark.parametrize("name", systems.FORMS)
def test_hessian_products(name, device):
    ham, psi = systems.form(name)
    check_hessian_product(psi.to(device) if psi.n_images > 1 else psi, ham)


@pytest.mark.parametrize("s", [1e-3, 0])
def test_hessian_products_of_nearly_orthogonal_pairs(s, kernel):
    ham = systems.random_hamiltonian(4, (2, 2))
    for values in (((s,), ()), ((s, s), (s,))):
        check_hessian_product(systems.with_overlap(ham, values), ham)


def test_hessian_products_of_cancelling_and_weightless_determinants():
    ham, psi = systems.form("plain")
    blocks = [torch.stack([u[0], u[0] + 1e-2 * u[1], 30 * u[2]]).detach() for u in psi.orbitals]
    check_hessian_product(nosd.SlaterSum(torch.tensor([1, -1, 0]), blocks), ham, share=1e-8)


@pytest.fixture(scope="module")
def small():
    ham = systems.random_hamiltonian(2, (1, 1))
    x, energy, plain = as_function(systems.random_state(ham, 2, symmetry="none"), ham)
    return x, energy, functional.jacobian(plain, x), functional.hessian(plain, x)


@pytest.mark.parametrize("transform", [func.grad, func.jacrev, func.jacfwd])
def test_first_derivatives_by_torch_func(transform, small):
    x, energy, gradient, _ = small
    torch.testing.assert_close(transform(energy)(x), gradient, atol=1e-10, rtol=0)


@pytest.mark.parametrize("inner", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
def test_second_derivatives_by_torch_func(inner, outer, small):
    x, energy, _, hessian = small
    torch.testing.assert_close(outer(inner(energy))(x), hessian, atol=1e-9, rtol=0)


def test_autograd_in_both_directions(small):
    x, energy, gradient, hessian = small
    torch.testing.assert_close(functional.hessian(energy, x), hessian, atol=1e-9, rtol=0)
    assert torch.autograd.gradgradcheck(
        energy, x.clone().requires_grad_(), check_fwd_over_rev=True, fast_mode=True
    )
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(energy(forward_ad.make_dual(x, gradient))).tangent
    assert slope.item() == pytest.approx(gradient.square().sum().item())


def test_a_batch_of_states(small):
    x, energy, *_ = small
    batch = torch.stack([x, x.flip(0)])
    expected = torch.stack([functional.jacobian(energy, one) for one in batch])
    torch.testing.assert_close(func.vmap(func.grad(energy))(batch), expected)


def test_what_cannot_be_right_is_refused(small):
    x, energy, *_ = small
    for transform in (func.jacrev, func.jacfwd):
        with pytest.raises(NotImplementedError, match="twice"):
            transform(transform(transform(energy)))(x)
    ham, psi = systems.form("plain")
    psi.orbitals[0].data[0, :, 1] = psi.orbitals[0].data[0, :, 0]
    x, energy, plain = as_function(psi, ham)
    torch.testing.assert_close(func.grad(energy)(x), functional.jacobian(plain, x))
    with pytest.raises(nosd.InputError, match="independent"):
        functional.hvp(energy, x, x)


@pytest.mark.parametrize("name", ["lattice", "spin projected"])
def test_a_transform_may_be_the_first_to_use_a_hamiltonian_and_a_projector(name):
    ham, psi = systems.form(name)
    psi.projector = replace(psi.projector)
    x, energy, from_amplitudes = as_function(psi, copy.copy(ham))
    found = [func.grad(f)(x) for f in (from_amplitudes, energy)]
    torch.testing.assert_close(found, [functional.jacobian(energy, x)] * 2)


class Computed(nn.Module):
    def forward(self, x):
        return 1 * x


@pytest.mark.parametrize("source", ["output", "real parameter", "parametrization", "expansion"])
def test_the_source_of_a_state_gets_its_gradient(source):
    ham, start = systems.form("real")
    weight = nn.Parameter(start.orbitals[0].detach().real.clone())
    coeffs, down, projector = start.coeffs.detach(), start.orbitals[1].detach(), start.projector
    psi = nosd.SlaterSum(coeffs, [weight if "real" in source else 1 * weight, down], projector)
    if source == "parametrization":
        psi = nosd.SlaterSum(coeffs, [weight.detach(), down], projector)
        nn.utils.parametrize.register_parametrization(psi.orbitals, "0", Computed())
        weight = psi.orbitals.parametrizations["0"].original
    psi = psi.expand() if source == "expansion" else psi
    string = torch.tensor([1, 1, 0, 0, 0, 1, 1, 0])
    for loss in (lambda x: nosd.energy(x, ham), lambda x: x(string).real):
        expected = torch.autograd.grad(loss(start), start.orbitals[0])[0].real
        found = torch.autograd.grad(loss(psi), weight, retain_graph=True)[0]
        torch.testing.assert_close(found.real, expected)
    for kind in (nosd.EIDOS, nosd.LBFGS):
        with pytest.raises(nosd.InputError, match="detach"):
            kind(psi, ham)


def test_a_complex_parameter_is_held_and_plain_tensors_are_copied():
    ham, psi = systems.form("plain")
    own = nn.Parameter(psi.orbitals[0].detach().clone())
    holder = nosd.SlaterSum(psi.coeffs.detach(), [own, psi.orbitals[1].detach()])
    assert holder.orbitals[0] is own
    nosd.energy(holder, ham).backward()
    expected = torch.autograd.grad(nosd.energy(psi, ham), psi.orbitals[0])[0]
    torch.testing.assert_close(own.grad, expected)
    rebuilt = nosd.SlaterSum.from_state_dict(psi.state_dict(keep_vars=True))
    for other in (holder, psi.expand(), rebuilt):
        assert [p.is_leaf and p.requires_grad for p in other.parameters()] == [True] * 3
        assert other.orbitals[1].data_ptr() != psi.orbitals[1].data_ptr()
    mixed = nosd.SlaterSum(psi.coeffs, [2 * psi.orbitals[0], psi.orbitals[1].detach()])
    assert [name for name, _ in mixed.named_parameters()] == ["coeffs", "orbitals.1"]
    assert mixed.state_dict().keys() == psi.state_dict().keys()
