"""A sum with many open shells grows without spin rotations, and only its result has them."""

import pytest
import torch
from pyscf import fci

import nosd_torch as nosd
from nosd_torch.observables.short_rules import rough_energy
from nosd_torch.solver.policies.decision import Decision
from nosd_torch.solver.policies.levels import LadderPolicy
from nosd_torch.solver.policies.spin import Gain, Lateness, SpinPolicy
from tests import systems

LADDER = "; ".join(
    f"H {2.2 * (k // 2) + 0.03 * k * k % 0.2} {2.2 * (k % 2)} {0.1 * (k % 3)}" for k in range(8)
)


def _integrals(ham):
    return ham.integrals.one_body[0].numpy(), ham.integrals.two_body.block(0, 0).numpy()


@pytest.fixture(scope="module")
def late(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    ham = systems.molecule(LADDER)
    with pytest.MonkeyPatch.context() as patch:  # for so small a system, the comparison is close
        patch.setattr(SpinPolicy, "late_wins", lambda *_: Decision(True, "the test says so"))
        result = nosd.solve(ham, out=out, callback=lambda step: step.n_dets > 6)
    assert result.projects_late
    return out, result


def test_the_result_is_a_singlet_with_its_own_energy(late):
    _, result = late
    ham = result.hamiltonian
    vector = nosd.fci_vector(result.state).real.numpy()
    dense = fci.direct_spin1.energy(*_integrals(ham), vector, 8, 8)
    assert fci.spin_square(vector, 8, (4, 4))[0] == pytest.approx(0, abs=1e-8)
    assert result.energy == pytest.approx(dense + ham.integrals.core, abs=1e-9)


def test_the_steps_report_the_energy_of_the_projected_state(late):
    _, result = late
    unprojected = nosd.SlaterSum(result.state.coeffs, list(result.state.orbitals))
    recoupling = nosd.energy(unprojected, result.hamiltonian).item() - result.energy
    assert abs(result.history[-1].energy - result.energy) < 5e-4 < 5e-3 < recoupling


def test_a_stored_or_given_result_goes_on_late(late):
    out, result = late
    ham = result.hamiltonian
    assert nosd.load(out).projects_late
    assert nosd.solve(ham, steps=1, start=result).projects_late
    assert not nosd.solve(ham, steps=1, start=result.state).projects_late
    resumed = nosd.solve(ham, steps=1, out=out, resume=True)
    assert resumed.projects_late
    assert resumed.history[-1].energy == pytest.approx(resumed.energy, abs=1e-4)


def test_a_sum_of_fixed_size_is_optimised_under_the_projection(late):
    _, result = late
    fixed = nosd.solve(result.hamiltonian, result.state.n_dets, start=result, steps=5)
    assert not fixed.projects_late and fixed.energy < result.energy


@pytest.mark.parametrize("counts", [(4, 4), (4, 3)])
def test_a_rough_energy_is_close_to_the_exact_one(counts):
    ham = systems.random_hamiltonian(8, counts)
    psi = systems.random_state(ham, symmetry="auto,spin")
    with torch.no_grad():
        assert rough_energy(psi, ham) == pytest.approx(nosd.energy(psi, ham).item(), rel=1e-4)


@pytest.mark.parametrize(
    ("recouplings", "gain", "share", "action"),
    [
        ([4, 4, 4], 3, None, "wait"),
        ([4, 4, 4], 0.1, None, "compare"),
        ([4, 4, 4], 0.2, 0.06, "wait"),
        ([4, 4, 4], 0.01, -0.1, "compare"),  # one lost comparison does not decide for good
        ([6, 4, 4], 3, None, "wait"),
        ([8, 6, 4], 3, None, "project"),
    ],
)
def test_the_policy_weighs_recoupling_against_growth(recouplings, gain, share, action):
    seen = Lateness(recouplings, Gain(gain, 2.25), 6.0, share, will_grow=True, lacks_time=False)
    assert SpinPolicy().while_late(seen).action == action


def test_a_late_projection_must_gain():
    verdicts = [SpinPolicy().late_wins(4e-3, x).action for x in (-1e-3, 1e-3, 3e-3, 5e-3)]
    assert verdicts == [False, False, True, True]
    assert LadderPolicy().late_wins(-2.0, -1.0) and not LadderPolicy().late_wins(-1.0, -2.0)


def test_the_last_seconds_are_not_spent_on_projected_steps():
    seen = Lateness([8, 6, 4], Gain(0.1, 2.25), 6.0, None, will_grow=False, lacks_time=True)
    assert SpinPolicy().while_late(seen).action == "wait"


@pytest.mark.filterwarnings("ignore::nosd_torch.NosdWarning")
def test_a_ladder_projects_its_spins_from_one_unprojected_sum(late, monkeypatch):
    monkeypatch.setattr(LadderPolicy, "is_worth_growing", lambda _, last: last.n_dets < 8)
    monkeypatch.setattr(LadderPolicy, "late_wins", lambda *_: True)
    monkeypatch.setattr(LadderPolicy, "lags", lambda *_: True)
    ham = late[1].hamiltonian
    states = nosd.spectrum(ham, spin_ladder=True, max_spin=1, accuracy=1e-5).states
    for spin, result in enumerate(x.result for x in states):
        lowest = fci.direct_spin1.kernel(*_integrals(ham), 8, (4 + spin, 4 - spin))[0]
        assert 0 < result.energy - lowest - ham.integrals.core < 2.5e-3
        assert result.spin_square == pytest.approx(spin * (spin + 1))
    singlet, triplet = ([step.n_dets for step in x.result.history].count(8) for x in states)
    assert singlet == LadderPolicy().steps_from_late
    assert triplet > singlet  # a rung that lags takes more steps


@pytest.mark.filterwarnings("ignore::nosd_torch.NosdWarning")
def test_a_late_result_can_start_a_run_without_spin_rotations(late):
    _, result = late
    options = {"start": result, "steps": 0, "accuracy": 1e-3, "symmetry": "conjugation"}
    assert not nosd.solve(result.hamiltonian, **options).projects_late


@pytest.mark.parametrize(("steps_needed", "compares"), [(0, True), (10**9, False)])
def test_growth_is_compared_with_projected_steps_only_if_there_is_time(
    late, monkeypatch, steps_needed, compares
):
    _, result = late
    monkeypatch.setattr(SpinPolicy, "while_late", lambda *_: Decision("compare", "compares"))
    monkeypatch.setattr(nosd.GrowthPolicy, "has_slowed", lambda *_: Decision(True, "at once"))
    policies = nosd.Policies(budget=nosd.BudgetPolicy(steps_in_comparison=steps_needed))
    found = nosd.solve(result.hamiltonian, start=result, steps=2, max_time=1e3, policies=policies)
    assert found.state.n_dets > result.state.n_dets
    assert ("has no time to compare" not in str(found.decisions)) == compares
