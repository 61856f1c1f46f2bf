"""The manual agrees with the stored results, and its conclusions follow from them."""

import re
from dataclasses import asdict

import pytest

from experiments import error_model
from experiments.common import stored
from experiments.fe4s4_published import DMRG
from experiments.systems import RESULTS
from experiments.tables import PAGES, ROOT, clusters, fe4s4, refreshed, speed, text
from nosd_torch.solver.policies.extrapolation import ErrorModel


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_generated_blocks_agree_with_the_stored_results(page):
    written = page.read_text(encoding="utf-8")
    assert written.count("<!-- generated:") == written.count("<!-- end -->")
    assert written == refreshed(written), "run: python -m experiments.tables"


def test_a_changed_figure_is_noticed():
    written = (ROOT / "README.md").read_text(encoding="utf-8")
    changed = re.sub(r"\| [\d.]+ s \|", "| 0.001 s |", written, count=1)
    assert changed != written
    assert refreshed(changed) == refreshed(written)


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", (ROOT / "README.md").read_text(), re.M))
    assert listed == {path.name for path in (ROOT / "docs").glob("*.md")} - {"index.md"}


def test_the_error_model_is_the_fit_on_the_stored_corpus():
    fitted = asdict(error_model.fit(list(error_model.samples())))
    found = stored("error_model")
    assert asdict(ErrorModel()) == found["constants"] == pytest.approx(fitted, rel=0.02)
    for family in found["left_out"].values():
        assert family["measured"]["covered"] >= 0.9
        assert family["measured"]["median_bar"] <= 3 * family["measured"]["rms_error"]


def test_a_verdict_follows_the_times():
    times = {"A": (1, 2), "B": (2, 1), "C": (1, 1.2), "D": (1, 9), "E": (float("inf"), 50)}
    assert speed.verdict(times, "DMRG") == (
        "For A and D, this package is quicker. For B and E, DMRG is quicker. "
        "For C, the two are level, within the scatter of the times."
    )


def test_a_run_that_missed_its_target_is_not_given_a_time():
    runs = [{"seconds_and_mha": [[1.0, 9.0], [seconds, 2.3]]} for seconds in (80, 82, 99)]
    assert speed.time_to(runs, 2.3e-3) == "82 s"
    assert speed.time_to(runs, 1.9e-3) == "0.4 mHa short after 82 s"


def test_a_run_that_ends_above_the_baseline_counts_as_the_slowest():
    baseline = {"energy": -2.0, "seconds": 100}
    reached = [{"energy": -2.1, "seconds": x} for x in (20, 30)]
    missed = {"energy": -1.9, "seconds": 10}
    assert clusters.share_of_time([*reached, missed], baseline, "seconds") == "0.30"
    assert (
        clusters.share_of_time([reached[0], missed, missed], baseline, "seconds") == "not reached"
    )


@pytest.mark.parametrize(
    "energy, claims",
    [
        (DMRG[0].energy + 1e-4, [("lower", DMRG[-1])]),
        (DMRG[2].energy + 1e-4, [("below", DMRG[1]), ("lower", DMRG[-1])]),
        (DMRG[2].energy - 1e-4, [("below", DMRG[2]), ("lower", DMRG[-1])]),
        (DMRG[-1].energy - 1e-4, [("below", DMRG[-1])]),
    ],
)
def test_the_cluster_is_placed_among_the_published_energies(energy, claims):
    for sentence, (side, rival) in zip(fe4s4.standing({"energy": energy}), claims, strict=True):
        assert re.search(rf"dimension {rival.bond_dimension}\b", sentence)
        assert f"{text.rounded(1e3 * abs(energy - rival.energy))} mHa {side}" in sentence


def test_every_stored_figure_is_shown():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [x.name for x in RESULTS.glob("*.png") if f"results/{x.name}" not in manual] == []


def test_numbers_are_rounded_as_a_reader_expects():
    assert [text.rounded(x) for x in (0.0654, -1.26, 9.96, 131.5)] == ["0.065", "−1.3", "10", "132"]
    assert text.with_error(-17.2137, 0.00196) == "−17.214 ± 0.002"
    assert text.fixed(-0.001, 2) == "0.00"
