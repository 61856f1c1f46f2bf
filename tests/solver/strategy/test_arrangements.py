"""The race among a cluster's arrangements of local spins, and the law on determinants."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import fci

import nosd_torch as nosd
from nosd_torch.driver.signals import Interrupted
from nosd_torch.solver.policies.race import Lag, RacePolicy
from nosd_torch.solver.run import opening
from nosd_torch.solver.strategy import arrangements
from nosd_torch.solver.strategy.candidates import ranked
from nosd_torch.system.hamiltonian import hamiltonian
from tests import systems


def spin_tetramer(bonds):
    """Four centres of two orbitals with Hund's coupling, and a hopping for each pair of centres."""
    one_body = np.zeros((8, 8))
    for (a, b), hopping in bonds.items():
        for k in (0, 1):
            one_body[2 * a + k, 2 * b + k] = one_body[2 * b + k, 2 * a + k] = -hopping
    two_body = np.zeros((8,) * 4)
    for p in range(8):
        q = p ^ 1
        two_body[p, p, p, p], two_body[p, p, q, q] = 0.8, 0.7
        two_body[p, q, p, q] = two_body[p, q, q, p] = 0.05
    return one_body, two_body


# Each way to pair the centres is nearly as good as the others.
FRUSTRATED = spin_tetramer(
    {(0, 1): 0.05, (2, 3): 0.052, (0, 2): 0.054, (1, 3): 0.053, (0, 3): 0.055, (1, 2): 0.057}
)


@pytest.fixture(scope="module")
def ham():
    return nosd.Hamiltonian.from_arrays(*FRUSTRATED, 8)


def test_a_named_arrangement_keeps_its_parallel_pairs(ham):
    for number, solution in enumerate(ham.survey.arrangements, 1):
        summary = nosd.solve(ham, 1, steps=3, arrangement=number).summary()
        correlations = np.array(summary["spin_correlations"])
        assert summary["arrangement"] == number and summary["energy"] < solution.energy
        assert (np.sign(correlations) == np.sign(np.outer(*[solution.local_spins] * 2))).all()
        assert abs(correlations.sum() - summary["spin_square"]) < 1e-6


@pytest.mark.parametrize(
    "options", [{"arrangement": 4}, {"arrangement": 0}, {"arrangement": "all"}]
)
def test_an_arrangement_that_does_not_exist_is_refused(ham, options):
    with pytest.raises(nosd.InputError, match="arrangement"):
        nosd.solve(ham, **options)


def test_a_poor_first_arrangement_loses_to_a_better_one(monkeypatch):
    ham = nosd.Hamiltonian.from_arrays(
        *spin_tetramer({(0, 1): 0.05, (1, 2): 0.06, (2, 3): 0.05}), 8
    )
    survey = ham.survey
    best, *_, poor = survey.arrangements
    misled = replace(survey, solutions=(survey.solutions[0], poor), arrangements=(poor, best))
    monkeypatch.setitem(hamiltonian._surveys, ham.integrals, misled)
    result = nosd.solve(ham, 1, steps=3)
    assert result.energy < nosd.solve(ham, 1, steps=3, arrangement=1).energy - 1e-4
    assert result.summary()["arrangement"] == 2


def test_close_rivals_are_stored_and_the_error_bar_covers_the_exact_energy(tmp_path):
    close = spin_tetramer(
        {(0, 1): 0.05, (2, 3): 0.052, (0, 2): 0.051, (1, 3): 0.052, (0, 3): 0.055, (1, 2): 0.057}
    )
    ham = nosd.Hamiltonian.from_arrays(*close, 8)
    exact = fci.direct_spin0.kernel(*close, 8, 8, max_cycle=500, max_space=40)[0]
    first = nosd.solve(ham, steps=2, accuracy=1e-3, out=tmp_path / "run")
    rivals = first.summary()["rivals"]
    assert rivals and first.uncertainty > max(x["reach"] - x["lag"] for x in rivals) > 0
    assert abs(first.estimate - exact) < first.uncertainty
    resumed = nosd.solve(ham, steps=0, out=tmp_path / "run", resume=True)
    assert resumed.survey == nosd.load(tmp_path / "run").survey == first.survey


def test_a_run_says_so_if_it_has_no_time_for_the_arrangements(ham):
    with pytest.warns(nosd.NosdWarning, match="compared all sectors"):
        result = nosd.solve(ham, max_time=1e-3)
    assert not result.converged


def test_a_starting_state_keeps_its_arrangement(ham):
    psi = nosd.solve(ham, 1, steps=1, arrangement=3).state
    assert "rivals" not in nosd.solve(ham, 1, steps=1, start=psi).summary()


def test_a_rival_is_compared_at_its_own_size():
    policy = RacePolicy()
    leader = {n: n**-0.5 for n in (2, 4, 8, 16)}
    lag = policy.lag({2: 0.8, 4: 0.6}, leader)
    assert lag == pytest.approx(Lag(0.1, leader[2] - leader[4]))
    assert not policy.drops_out(lag).action and not policy.leads(lag)
    assert policy.drops_out(policy.lag({16: 0.4}, leader)).action
    assert policy.leads(policy.lag({8: 0.3}, leader))
    assert policy.lag({32: 0.1}, leader) is None
    assert policy.is_finishing(leader, 0.1) and not policy.is_finishing(leader, 0.11)
    assert not policy.is_finishing({4: 0.5}, 0.0)


def test_a_result_above_a_known_determinant_starts_again_from_it():
    ham = systems.molecule(systems.chain(6, 2.5))
    closed_shell = nosd.SlaterSum(
        ham.reference.levels[0].new_ones(1), [u[None] for u in ham.reference.occupied]
    )
    result = nosd.solve(ham, 1, start=closed_shell, symmetry="none")
    assert result.energy < ham.survey.lowest.energy + 1e-8 < ham.reference_energy - 0.3
    assert "starts again" in " ".join(result.choices)


def test_rivals_leave_the_error_bar_of_an_exact_state_of_fixed_size():
    ham = systems.molecule("H 0 0 0; H 2.3 0 0; H 1.1 2.05 0.1; H 1.2 0.7 2.1")
    result = nosd.solve(ham, 8, accuracy=1e-4)
    assert len(ham.survey.arrangements) == 3
    assert result.converged and not result.fell_short and result.uncertainty < 1e-4
    with pytest.warns(nosd.NosdWarning, match="has left arrangement 3"):
        assert nosd.solve(ham, 8, arrangement=3).energy == pytest.approx(result.energy, abs=1e-6)


def test_a_full_shell_can_be_projected_and_estimated():
    ham = systems.molecule("He 0 0 0")
    result = nosd.solve(ham, total_spin=0, accuracy=1e-3)
    assert result.estimate == pytest.approx(ham.reference_energy)


def test_a_rival_overtakes_a_leader_that_the_short_runs_chose_wrongly(monkeypatch, tmp_path):
    model = spin_tetramer({(0, 1): 0.05, (1, 2): 0.06, (2, 3): 0.05})
    ham = nosd.Hamiltonian.from_arrays(*model, 8)
    survey, found = ham.survey, ham.survey.arrangements
    monkeypatch.setitem(
        hamiltonian._surveys, ham.integrals, replace(survey, arrangements=found[::2])
    )
    monkeypatch.setattr(arrangements, "ranked", lambda x: ranked(x)[::-1])
    result = nosd.solve(ham, 2, accuracy=1e-5, tolerance=1e-3, spin_parity="even", out=tmp_path)
    assert "goes on with arrangement" in " ".join(result.choices)
    assert result.energy < result.history[0].energy - 1e-3
    assert nosd.load(tmp_path).energy == result.energy


@pytest.mark.parametrize("options", [{}, {"n_dets": 3}, {"generalised": True}])
def test_a_run_that_ends_within_its_survey_gives_the_mean_field(options, monkeypatch):
    def out_of_time(ham):
        raise Interrupted("time")

    monkeypatch.setattr(opening, "survey_summary", out_of_time)
    ham = systems.molecule(systems.WATER, "6-31g")
    with pytest.warns(nosd.NosdWarning, match="compared all sectors"):
        result = nosd.solve(ham, max_time=1e-3, **options)
    assert result.energy == pytest.approx(ham.reference_energy, abs=1e-9)
