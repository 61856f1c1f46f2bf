"""Walkers, samplers and training follow what a user does to a module."""

import pytest
import torch

from nosd_torch import vmc
from tests.vmc.test_occupation import Opaque
from tests.vmc.test_walkers import dressed


def take_a_step(model, x):
    model.requires_grad_()(x).real.mean().backward()
    torch.optim.SGD(model.parameters(), lr=0.01).step()


def confine(_, inputs, log):
    return log - 0.1 * inputs[0].square().sum((1, 2))


CHANGES = {
    "step": take_a_step,
    "load": lambda model, _: model.load_state_dict({"cusps": 2 * model.cusps}, strict=False),
    "data": lambda model, _: model.slater.psi.coeffs.data[0].mul_(3),
    "replace": lambda model, _: setattr(model, "weights", torch.nn.Parameter(-model.weights)),
    "cast": lambda model, _: model.float(),
    "hook": lambda model, _: model.register_forward_hook(confine),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("first", ["log", "ratio", "gradient", "accept", "accept_proposed"])
def test_walkers_follow_a_change_of_the_module(change, first):
    _, model, x = dressed("open shell")
    walkers, mask = vmc.Walkers(model, x), torch.ones(len(x), dtype=torch.bool)
    moved = x.clone()
    moved[:, 1] += 0.3
    points = moved[:, 1].clone()
    walkers.slopes(1, points)
    CHANGES[change](model, x)
    old, new = model(x), model(moved.requires_grad_())
    if first == "log":
        found, expected = walkers.log.real, old.real
    elif first == "ratio":
        found, expected = walkers.ratio(1, points).real, (new - old).exp().real
    elif first == "gradient":
        found = walkers.gradient(1, points).real
        expected = torch.autograd.grad(new.real.sum(), moved)[0][:, 1]
    else:
        walkers.accept(1, points, mask) if first == "accept" else walkers.accept_proposed(mask)
        found, expected = walkers.log.real, new.real
    tolerance = 1e-3 if change == "cast" else 1e-9
    assert found.dtype == model.weights.dtype
    torch.testing.assert_close(found, expected.to(found), atol=tolerance, rtol=tolerance)


def test_a_fixed_block_begins_with_the_present_module():
    _, model, x = dressed("open shell")
    walkers = vmc.Walkers(model, x)
    take_a_step(model, x)
    with walkers.fixed():
        torch.testing.assert_close(walkers.log.real, model(x).real)


def test_walkers_follow_a_hook_whose_parameters_lie_outside_the_module():
    _, model, x = dressed("open shell")
    strength = torch.zeros(())
    model.register_forward_hook(lambda _, x, log: log + strength * x[0].sum((1, 2)))
    walkers = vmc.Walkers(model, x)
    strength += 1
    torch.testing.assert_close(walkers.ratio(0, x[:, 0]).real, x.new_ones(len(x)))


@pytest.mark.parametrize("change", ["step", "data", "hook"])
def test_a_running_sampler_follows_a_change_of_the_module(change):
    ham, model, x = dressed("open shell")
    sampler = vmc.Sampler(model, ham, 8, burn_in=1)
    energies = sampler.energies()
    next(energies)
    CHANGES[change](model, x)
    found = next(energies)
    torch.testing.assert_close(found, vmc.local_energy(Opaque(model), ham, sampler.configurations))


class OwnForward(vmc.RealSpace):
    def forward(self, x):
        return confine(self, [x], super().forward(x))


class OwnFactor(vmc.Jastrow):
    def log_factor(self, x):
        return confine(self, [x], super().log_factor(x))


ROUTES = {
    "hook": lambda model: model.register_forward_hook(confine),
    "hook on a part": lambda model: model.slater.register_forward_hook(confine),
    "subclass as a part": lambda model: setattr(model.slater, "__class__", OwnForward),
    "subclass": lambda model: setattr(model, "__class__", OwnFactor),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_hook_or_a_subclass_reaches_the_local_energy_and_the_derivatives(route):
    ham, model, x = dressed("open shell")
    gradient = model.derivatives(x).gradient
    laplacian = -0.2 * x[0].numel()  # of the added term, whose gradient is -0.2 x
    kinetic = -(laplacian + (0.04 * x**2 - 0.4 * x * gradient).sum((1, 2))) / 2
    expected = vmc.local_energy(model, ham, x) + kinetic
    ROUTES[route](model)
    torch.testing.assert_close(vmc.local_energy(model, ham, x), expected)
    torch.testing.assert_close(model.derivatives(x).gradient, gradient - 0.2 * x)


def test_a_hook_reaches_the_moves():
    ham, model, _ = dressed("open shell")
    model.register_forward_hook(lambda _, x, log: log - 5 * (x[0][..., 0] - 3).square().sum(1))
    sampler = vmc.Sampler(model, ham, 16, burn_in=30)
    assert sampler.configurations[..., 0].mean() > 2


@pytest.mark.parametrize("optimizer", ["sr", "adam"])
@pytest.mark.parametrize("frozen", ["weights", "coeffs", "orbitals", "orbitals.0"])
def test_frozen_parameters_stay_frozen_in_training(optimizer, frozen):
    ham, model, _ = dressed("complex")
    for name, p in model.named_parameters():
        p.requires_grad_(frozen not in name)
    before = {name: p.detach().clone() for name, p in model.named_parameters()}
    vmc.train(vmc.Sampler(model, ham, 8, burn_in=1), 1, optimizer=optimizer)
    unchanged = {name for name, p in model.named_parameters() if p.equal(before[name])}
    assert unchanged and unchanged == {name for name in before if frozen in name}
