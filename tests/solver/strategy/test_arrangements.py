"""The arrangements of a cluster's local spins, and the choice among them."""

import pytest
import torch

import nosd_torch as nosd
from nosd_torch.ansatz import start
from nosd_torch.system.meanfield.broken import broken_solutions
from tests import systems

# Two fused tetrahedra and a cap. Their triangles frustrate the spins.
CLUSTER = (
    "H 0 0 0; H 2.4 0 0; H 1.2 2.2 0; H 1.1 0.8 2.15; "
    "H 4.8 0.1 0; H 3.6 2.3 0.3; H 3.5 0.7 2.3; H 2.4 3 2.4"
)


def atomic_spins(ham, solution):
    up, down = (torch.from_numpy(ham.molecule.mo_coeff) @ u for u in solution.occupied)
    return (up.square().sum(1) - down.square().sum(1)).round()


def test_a_frustrated_cluster_has_several_arrangements_and_a_chain_has_one():
    ham = systems.molecule(CLUSTER)
    solutions = broken_solutions(ham.integrals, ham.reference)
    spins = torch.stack([atomic_spins(ham, x) for x in solutions])
    assert len(spins) > 1 and (spins.abs() == 1).all() and (spins.sum(1) == 0).all()
    assert len((spins * spins[:, :1]).unique(dim=0)) == len(spins)
    chain = systems.molecule(systems.chain(8, 2.0))
    assert len(broken_solutions(chain.integrals, chain.reference)) == 1


@pytest.mark.parametrize("options", [{}, {"irrep": "A"}])
def test_a_poor_first_arrangement_loses_to_a_better_one(monkeypatch, options):
    ham = systems.molecule(CLUSTER)
    best, *_, poor = sorted(start.spin_arrangements(ham), key=lambda solution: solution.energy)
    results = []
    for solutions in ([poor], [poor, best]):
        monkeypatch.setitem(start._broken_solutions, ham, solutions)
        results.append(nosd.solve(ham, 2, steps=10, **options))
    alone, compared = results
    assert "compared 2 arrangements" in " ".join(compared.choices)
    assert compared.energy < alone.energy
    assert options or compared.trials[0].energy < alone.trials[0].energy


def test_a_run_says_so_if_it_has_no_time_for_the_arrangements():
    with pytest.warns(nosd.NosdWarning, match="compared all sectors"):
        result = nosd.solve(systems.molecule(CLUSTER), max_time=1e-3)
    assert "before it had compared all" in " ".join(x for x in result.choices if "spins" in x)


def test_a_starting_state_keeps_its_arrangement():
    ham = systems.molecule(CLUSTER)
    psi = nosd.SlaterSum.from_reference(ham, 2)
    result = nosd.solve(ham, 2, steps=1, irrep="A", start=psi)
    assert "arrangements" not in " ".join(result.choices)


def test_a_close_call_keeps_the_first_arrangement_and_says_so():
    choices = " ".join(nosd.solve(systems.molecule(CLUSTER), 2, steps=1).choices)
    assert "of the others may end lower" in choices and "another arrangement" not in choices
