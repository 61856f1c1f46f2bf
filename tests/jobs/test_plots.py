"""Plots keep a user's text as it is, and can be told from a user's own files."""

import matplotlib
import pytest
from matplotlib.figure import Figure

from nosd_torch.files import is_own_plot
from nosd_torch.jobs.plots import draw_analysis, draw_scan

NAME = r"$\foo$_&"
ROWS = [{"coordinate": 1.0, "energy": -1.0, "estimate": -1.1, "uncertainty": 0.01}]


def test_a_name_is_no_formula_whatever_the_users_style(tmp_path):
    found = {
        "occupations": [1.9, 0.1],
        "orbital_entropies": [0.2, 0.2],
        "local_spins": [{"name": NAME}],
        "spin_correlations": [[0.5]],
    }
    with matplotlib.rc_context({"text.usetex": True}):
        draw_analysis(found, tmp_path / "a.svg")
    assert r"$\foo$_&amp;" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize("kind", ["png", "PDF", "svg"])
def test_only_our_plots_have_the_mark(kind, tmp_path):
    path = tmp_path / f"plot.{kind}"
    assert not is_own_plot(path)
    Figure(figsize=(1, 1)).savefig(path, metadata={"Title": "nosd_torch"})
    assert not is_own_plot(path)
    draw_scan(ROWS, NAME, path)
    assert is_own_plot(path)
