"""The judge of the open-shell systems, and the script that stores each pass."""

import sys

import pytest
from pyscf import mcscf, scf

from experiments import common, open_shells
from experiments.open_shell_systems import SYSTEMS, bond, diatomic
from experiments.open_shells_judge import molecule

HYDRIDE = bond(diatomic("Li", "H", 3.0), "sto-3g", (2, 2), "Li 2s,H 1s", active="2,2")


def test_every_system_has_a_judge_of_its_spin():
    judges = open_shells.records(open_shells.JUDGE)
    for name, system in SYSTEMS.items():
        spin = system.spin / 2
        assert judges[name]["spin_square"] == pytest.approx(spin * (spin + 1), abs=1e-2), name
        assert len(judges[name]["occupations"]) == system.space[1], name


def test_a_pass_is_judged_and_keeps_what_is_stored(tmp_path, monkeypatch):
    refused = bond(HYDRIDE.atoms, "sto-3g", (2, 2), HYDRIDE.shells, active="Fe 3d")
    monkeypatch.setattr(open_shells, "SYSTEMS", {"LiH": HYDRIDE, "refused": refused})
    for module in (common, open_shells):
        monkeypatch.setattr(module, "RESULTS", tmp_path)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["open_shells", *arguments])
        open_shells.main()

    command("judge")
    exact = mcscf.CASSCF(scf.RHF(molecule(HYDRIDE, 0)).run(), 2, 2).kernel()[0]
    assert open_shells.records("judge")["LiH"]["energy"] == pytest.approx(exact, abs=1e-5)
    command("run", "after fixes", "LiH", "--max-time", "600")
    command("run", "after fixes")
    runs = open_shells.records("after fixes")
    assert runs["LiH"]["passed"] and runs["LiH"]["max_time"] == 600
    assert runs["LiH"]["space"] == [2, 2] and abs(runs["LiH"]["excess_mha"]) < 1
    assert not runs["refused"]["passed"] and "InputError" in runs["refused"]["exception"]


@pytest.mark.parametrize("name", ["CH3Cl", "TiCl2-3", "MnH2-6"])
def test_the_defaults_reach_the_judge(name):
    record = open_shells.judged(SYSTEMS[name], open_shells.records("judge")[name]["energy"])
    assert record["passed"] and record["stopped_by"] == "accuracy", record
