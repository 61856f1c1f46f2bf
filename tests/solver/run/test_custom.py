"""A run with the user's own optimizer and policies."""

from functools import partial

import numpy as np
import pytest
import torch
from pyscf import fci

import nosd_torch as nosd
from nosd_torch.observables.energy import slope
from nosd_torch.optim.objective import objective_for
from tests import dense, systems

SMALL = nosd.Policies(growth=nosd.GrowthPolicy(first_sizes=(1, 1)))
TORCH_LBFGS = partial(torch.optim.LBFGS, max_iter=5, line_search_fn="strong_wolfe")


@pytest.fixture(scope="module")
def ham():
    return systems.molecule(systems.LIH)


class Descent:
    """It takes no closure, and its first step is far too long."""

    def __init__(self, psi, ham):
        self.psi, self.rates = psi, iter([5.0])

    @torch.no_grad()
    def step(self):
        rate = next(self.rates, 0.1)
        for x in self.psi.parameters():
            x -= rate * x.grad


class PlainAdam(torch.optim.Adam):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)


class Tripling(nosd.GrowthPolicy):
    factor = 3.0


def with_scheduler(kind, psi, ham):
    optimizer = torch.optim.Adam(psi.parameters(), lr=0.02)
    return optimizer, kind(optimizer)


@pytest.mark.parametrize(
    "optimizer",
    [
        Descent,
        PlainAdam,
        TORCH_LBFGS,
        nosd.EIDOS,
        partial(with_scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau),
    ],
)
@pytest.mark.parametrize("real", [False, True])
def test_the_energy_never_rises_and_is_that_of_the_state(optimizer, real):
    ham = systems.random_hamiltonian(4, (3, 2))  # so that the run works with holes
    options = {"symmetry": "none", "real": real}
    start = nosd.solve(ham, 2, steps=0, **options)
    result = nosd.solve(ham, 2, optimizer=optimizer, steps=6, start=start.state, **options)
    energies = [start.energy, *(x.energy for x in result.history)]
    assert np.diff(energies).max() < 1e-10 and result.energy < start.energy - 1e-3
    exact = dense.mean(dense.hamiltonian(ham), dense.vector(result.state))
    assert [result.energy, energies[-1]] == pytest.approx([exact] * 2, abs=1e-9)


def test_the_gradient_of_a_higher_root_agrees_with_finite_differences():
    ham = systems.random_hamiltonian(4, (2, 1))
    lower, psi = (nosd.SlaterSum.from_reference(ham, 2, init="random", seed=k) for k in (1, 2))
    objective = objective_for(psi, ham, [lower])
    at = partial(slope, psi, objective.evaluator, objective.response)
    with torch.no_grad():
        for x, gradient in zip(psi.parameters(), at().gradients, strict=True):
            change = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
            energies = []
            for length in (1e-5, -2e-5, 1e-5):
                x += length * change
                energies.append(at().energy)
            expected = (energies[0] - energies[1]) / 2e-5
            assert (gradient.conj() * change).sum().real == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("optimizer", [TORCH_LBFGS, nosd.LBFGS])
def test_a_higher_root_does_not_fall_to_the_lowest(optimizer):
    hydrogen = "H 0 0 0; H 0 0 0.74"
    exact = fci.FCI(systems.mean_field(hydrogen), singlet=True).kernel(nroots=2, wfnsym=0)[0]
    result = nosd.solve(systems.molecule(hydrogen), 2, roots=2, optimizer=optimizer, steps=12)
    assert result.energies == pytest.approx(exact, abs=1e-6)
    assert result.history[-1].energy == pytest.approx(exact[1], abs=1e-5)


def test_growth_checkpoints_and_the_error_bar_are_kept(ham, tmp_path):
    sizes = []

    def factory(psi, ham):
        sizes.append(psi.n_dets)
        return TORCH_LBFGS(psi.parameters())

    options = {"optimizer": factory, "policies": SMALL, "out": tmp_path, "symmetry": "flip"}
    first = nosd.solve(ham, steps=2, **options)
    result = nosd.solve(ham, state_accuracy=4e-4, resume=True, **options)
    assert sizes[0] == 1 < sizes[-1] == result.state.n_dets and result.history[:2] == first.history
    assert abs(result.estimate - systems.full_ci(systems.LIH)) < result.uncertainty <= 1e-3
    assert nosd.load(tmp_path).energy == result.energy and list(tmp_path.rglob("events.*"))


@pytest.mark.parametrize(("maximize", "decay"), [(True, 1.0), (False, 0.1)])
def test_an_optimizer_that_runs_away_or_fades_out_has_stalled(ham, maximize, decay):
    made = []

    def factory(psi, ham):
        optimizer = torch.optim.SGD(psi.parameters(), lr=0.01, maximize=maximize)
        made.append(torch.optim.lr_scheduler.ExponentialLR(optimizer, decay))
        return optimizer, made[-1]

    start = nosd.SlaterSum.from_reference(ham, 2, symmetry="none")
    with pytest.warns(nosd.NosdWarning, match="has stalled"):
        result = nosd.solve(ham, 2, optimizer=factory, start=start, symmetry="none")
    assert (result.stopped_by, result.converged) == ("stall", False)
    assert sum(x.last_epoch for x in made) == result.steps
    assert result.energy < nosd.energy(start, ham).item() + 1e-10


def test_an_optimizer_that_finds_the_minimum_has_converged_and_leaves_frozen_parameters_alone():
    ham, seen = systems.molecule("H 0 0 0; H 0 0 0.74"), []

    def factory(psi, ham):
        seen.extend([psi.coeffs.requires_grad_(False), psi.coeffs.clone()])
        return TORCH_LBFGS(psi.parameters())

    result = nosd.solve(ham, 2, optimizer=factory, symmetry="none")
    assert result.converged and torch.equal(*seen)
    assert result.energy == pytest.approx(systems.full_ci("H 0 0 0; H 0 0 0.74"), abs=1e-6)


def test_a_policy_decides(ham):
    policies = nosd.Policies(growth=nosd.GrowthPolicy(factor=3, first_sizes=(1, 1)))
    result = nosd.solve(ham, policies=policies, irrep="A1", callback=lambda x: x.n_dets > 1)
    assert {x.n_dets for x in result.history} == {1, 3}


def test_a_wrong_use_shows_the_right_one(ham):
    psi = nosd.SlaterSum.from_reference(ham, 1)
    held = torch.optim.Adam(psi.parameters())
    for call, advice in [
        (lambda: nosd.EIDOS(psi.parameters(), ham), r"EIDOS\(psi, ham\)"),
        (lambda: nosd.LBFGS(ham, psi), r"EIDOS\(psi, ham\)"),
        (lambda: nosd.TDVP(psi.parameters(), ham), r"EIDOS\(psi, ham\)"),
        (lambda: nosd.energy(ham, psi), r"energy\(result.state"),
        (lambda: nosd.solve(ham, optimizer=held), "lambda psi, ham"),
        (lambda: nosd.solve(ham, 1, optimizer=lambda psi, ham: held), "lambda psi, ham"),
        (lambda: nosd.solve(ham, 1, optimizer=lambda psi, ham: None), "must return an optimizer"),
        (lambda: nosd.solve(ham, 1, optimizer=partial(torch.optim.SGD, lr=np.inf)), "or NaN"),
        (lambda: nosd.solve(ham, policies=nosd.GrowthPolicy()), r"Policies\(growth="),
        (lambda: nosd.Policies(growth=nosd.GrowthPolicy), r"growth=GrowthPolicy\(\)"),
        (lambda: nosd.solve(ham, 1, optimizer=lambda psi: held), r"must take \(psi, ham\)"),
        (lambda: nosd.Policies(growth=Tripling()), r"Tripling\(factor="),
        (lambda: nosd.GrowthPolicy(factor=1), "above 1"),
    ]:
        with pytest.raises(nosd.InputError, match=advice):
            call()
