import pytest
import torch
from pyscf import gto, scf

import nosd_torch as nosd
from experiments import sectors
from nosd_torch.ansatz.sector import Sector
from nosd_torch.solver.policies.sector import Score, SectorPolicy
from nosd_torch.solver.strategy.doubts import HigherSpin, warn_of_higher_spin, warn_of_rival
from nosd_torch.solver.strategy.options import Options
from nosd_torch.solver.strategy.sectors import LowOccupations
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.meanfield.frontier import Frontier
from nosd_torch.system.meanfield.reference import densities
from tests import systems

OXYGEN = "O 0 0 0; O 0 0 1.21"
CASES = list(sectors.cases(0).items())


@pytest.mark.parametrize("name, make", CASES[7::8], ids=[name for name, _ in CASES[7::8]])
def test_a_part_of_the_sweep(name, make):
    found = sectors.judge(make(), n_dets=12, steps=60)
    assert abs(found["mha"]) < 1 and not found["unfounded"]
    assert found["told_of_spin"] or not found["higher_spin_is_lower"]


@pytest.mark.parametrize("flips", [0, 1])
def test_frontier_configurations_have_their_energies(flips):
    ham = systems.random_hamiltonian(5, (3, 2), by_spin=True)
    for _, found in Frontier(ham.integrals, ham.reference).configurations(flips):
        assert found.counts == (3 + flips, 2 - flips)
        assert found.energy == pytest.approx(ham.integrals.mean_field(densities(found.occupied))[0])


@pytest.mark.filterwarnings("error::nosd_torch.errors.NosdWarning")
@pytest.mark.parametrize(
    "system, term",
    [
        ((systems.WATER,), "¹A₁"),
        (("N 0 0 0; N 0 0 1.1", "6-31g"), "¹Σg⁺"),
        ((OXYGEN, "sto-3g", 2), "³Σg⁻"),
    ],
)
def test_a_plain_reference_is_cleared_without_candidates(system, term):
    result = nosd.solve(systems.molecule(*system), 4, steps=15)
    assert (result.term, result.trials) == (term, [])


def test_a_square_leaves_the_sector_of_its_mean_field():
    ham = sectors.molecule(sectors.ring(4, 1.2), 0)
    result = nosd.solve(ham, 4)
    assert result.energy == pytest.approx(-1.96754988, abs=1e-7) and result.term == "¹B₁g"
    assert len({candidate.sector for candidate in result.trials}) > 1


@pytest.mark.parametrize("options", [{"spin_parity": "odd"}, {"total_spin": 1}])
def test_a_chosen_spin_is_the_lowest_over_all_irreps(options):
    result = nosd.solve(systems.molecule(OXYGEN, frozen=2), 6, **options)
    assert result.energy == pytest.approx(-147.74468287, abs=1e-5) and result.term == "³Σg⁻"


def test_the_lowest_spin_is_held_against_a_lower_one_also_after_resuming(tmp_path):
    ham = systems.molecule("N 0 0 0", "6-31g", 1, frozen=1)
    with pytest.warns(nosd.NosdWarning, match="quartet lies .* spin=3"):
        first = nosd.solve(ham, 8, steps=5, out=tmp_path)
    result = nosd.solve(ham, steps=200, out=tmp_path, resume=True)
    assert (result.sector, result.trials) == (first.sector, first.trials)
    assert result.energy == pytest.approx(sectors.lowest(ham, ham.n_electrons, 0.5), abs=2e-4)


def test_a_final_spin_that_is_off_is_reported():
    ham = systems.molecule(systems.chain(6, 3.0))
    with pytest.warns(nosd.NosdWarning, match="final <S.2> .* total_spin=0"):
        nosd.solve(ham, 1, irrep="Ag", symmetry="point,flip,conjugation", steps=30)


def test_a_named_irrep_keeps_the_automatic_projection_on_total_spin():
    result = nosd.solve(systems.molecule(systems.chain(6, 3.0)), 1, irrep="Ag", steps=60)
    assert result.state.projector.rotates_spin and abs(result.spin_square) < 1e-8


def test_the_warning_of_a_close_rival_names_its_irrep():
    with pytest.warns(nosd.NosdWarning, match="too close to call.* with irrep='B1'.$"):
        warn_of_rival(Sector("C2v", "A1"), Sector("C2v", "B1"), 1e-4)


def test_a_poor_reference_does_not_hide_the_lowest_configuration():
    """The lowest doublet has seven open shells, and is three moves away from the SCF's."""
    mf = scf.ROHF(gto.M(atom="Co 0 0 0", basis="sto-3g", spin=1, symmetry="D2h", verbose=0))
    mf.irrep_nelec = {"Ag": 8, "B1g": 2, "B2g": 2, "B3g": 2, "B1u": 5, "B2u": 4, "B3u": 4}
    ham = nosd.Hamiltonian.from_pyscf(mf.run(), frozen=9)

    def holds_it(pool):
        pairs = (x.determinant.occupied for x in pool)
        return any(round(9 - 2 * float((a.T @ b).square().sum())) == 7 for a, b in pairs)

    assert holds_it(LowOccupations(Task(ham, Options(), "cpu")).same_spin)
    assert not holds_it(Frontier(ham.integrals, ham.reference).configurations())


def test_a_search_without_time_gives_a_state_and_says_so_after_resuming_too(tmp_path, monkeypatch):
    ham = nosd.Hamiltonian.hubbard((2, 3), 4.0)
    with pytest.warns(nosd.NosdWarning):
        assert nosd.solve(ham, max_time=0).stopped_by == "time"
    monkeypatch.setattr(SectorPolicy, "is_out_of_time", lambda *_: True)
    with pytest.warns(nosd.NosdWarning, match="before it had compared all sectors"):
        nosd.solve(ham, steps=2, out=tmp_path)
    resumed = nosd.solve(ham, steps=2, out=tmp_path, resume=True)
    assert any("no time to compare" in choice for choice in resumed.choices)


def test_a_candidate_that_lingers_at_a_saddle_point_is_not_dropped():
    ham = sectors.molecule("C 0 0 0; N 0 0 1.8", 3)
    assert nosd.solve(ham, steps=1).term == "⁴Σ⁺"


def test_a_mixture_of_higher_spins_is_not_given_a_name():
    task = Task(systems.molecule(systems.LIH), Options(), torch.device("cpu"))
    mixture = HigherSpin(None, Score(energy=-1.0, pace=0.0, gain=0.0), expected=-0.9)
    with pytest.warns(nosd.NosdWarning, match="A higher spin may lie below.*--spin-ladder"):
        warn_of_higher_spin(task, mixture, energy=-0.9)


def test_a_large_lattice_in_a_short_time_takes_fewer_images_and_no_search():
    ham = nosd.Hamiltonian.hubbard((6, 6), 4.0)
    with pytest.warns(nosd.NosdWarning) as caught:
        result = nosd.solve(ham, max_time=20, steps=3)
    assert any("compared all sectors" in str(x.message) for x in caught)
    assert not result.trials
    assert 4 < result.state.n_images < nosd.SlaterSum.from_reference(ham, 1).n_images
