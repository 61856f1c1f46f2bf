"""Each arrangement of local spins becomes a stored run, and a row of one table."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from pyscf import fci
from pyscf.tools import fcidump

import nosd_torch as nosd
from nosd_torch.cli.main import main
from tests import systems
from tests.solver.strategy.test_arrangements import FRUSTRATED


def test_all_arrangements_are_stored_resumed_and_tabulated(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fcidump.from_integrals("four.dump", *FRUSTRATED, 8, 8)
    ham = nosd.Hamiltonian.from_fcidump("four.dump")
    (first,) = nosd.solve_arrangements(ham, n_dets=1, seed=3, out="all", callback=lambda _: True)
    command = ["run", "four.dump", "--arrangement", "all", "--out", "all", "--resume", "--steps"]
    assert main([*command, "10", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["arrangements"]

    exact = fci.direct_spin1.kernel(*FRUSTRATED, 8, 8)[0]
    pairings = set()
    for number, row in enumerate(rows, 1):
        stored = nosd.load(f"all/arrangement-{number}")
        assert (row["number"], row["n_dets"], row["energy"]) == (number, 1, stored.energy)
        assert exact < row["energy"] < row["mean_field_energy"]
        signs = np.sign(np.outer(row["local_spins"], row["local_spins"]))
        assert (np.sign(row["spin_correlations"]) == signs).all()
        pairings.add(tuple(signs[0]))
    assert len(pairings) == 3
    assert nosd.load("all/arrangement-1").history[0] == first.history[0]
    with open("all/arrangements.csv", encoding="utf-8") as file:
        assert [float(x["energy"]) for x in csv.DictReader(file)] == [x["energy"] for x in rows]
    assert Path("all/arrangements.png").exists()

    assert main(["run", "four.dump", "--arrangement", "2", "--dets", "1", "--steps", "0"]) == 0
    assert f"{rows[2]['mean_field_energy']:.6f}" in capsys.readouterr().out


def test_a_system_without_arrangements_is_refused(tmp_path):
    with pytest.raises(nosd.InputError, match="no arrangements"):
        nosd.solve_arrangements(systems.molecule(systems.LIH), out=tmp_path / "all")
    assert not list(tmp_path.iterdir())
