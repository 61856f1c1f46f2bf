import json
import runpy
import sys

import pytest
from pyscf import fci
from pyscf.tools import fcidump

import nosd_torch as nosd
from experiments import common, fe4s4, hard, race
from experiments.check_singlet import singlet_energy
from experiments.systems import PUBLISHED, mean_field
from nosd_torch.solver.policies.sector import SectorPolicy
from tests import systems

NAMES = [
    "molecules",
    "bond_order",
    "basis_sets",
    "dissociation",
    "oxygen",
    "convergence",
    "size_consistency",
]


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("name", NAMES)
def test_the_quick_preset_writes_its_data_and_resumes(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--preset", "quick"])
    monkeypatch.setattr(SectorPolicy, "is_out_of_time", lambda *_: True)  # any sector will do here
    runpy.run_module(f"experiments.{name}", run_name="__main__")
    folder = tmp_path / "runs/quick"
    assert (
        json.loads((folder / f"{name}.json").read_text())
        and (folder / f"{name}.png").stat().st_size
    )
    assert list(folder.glob("*/tensorboard/events.*")) and " Ha in " in capsys.readouterr().out
    if name == "molecules":
        runpy.run_module(f"experiments.{name}", run_name="__main__")
        assert " Ha in " not in capsys.readouterr().out


def test_the_independent_checker_agrees_with_the_package():
    psi = systems.random_state(ham := systems.random_hamiltonian(6, (3, 3)), symmetry="auto,spin")
    arrays = (p.detach().numpy() for p in psi.parameters())
    found = singlet_energy(0.3, *systems.random_integrals(6, 0), *arrays)
    assert found == pytest.approx(nosd.energy(psi, ham).item(), abs=1e-10)


def test_the_cluster_benchmark_stores_a_curve_that_ends_on_its_result(tmp_path, monkeypatch):
    mf = mean_field("LiH", "sto-3g")
    fcidump.from_scf(mf, path := str(tmp_path / "lih.fcidump"), molpro_orbsym=True)
    for module in (common, fe4s4):
        monkeypatch.setattr(module, "RESULTS", tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(sys, "argv", ["fe4s4", path, "--max-time", "1"])
    fe4s4.main()
    run = common.stored("fe4s4")
    assert run["curve"][-1] == pytest.approx([run["seconds"], run["energy"]], abs=1e-6)
    assert run["energy"] > fci.FCI(mf).kernel()[0] - 1e-9
    assert (tmp_path / "fe4s4.png").stat().st_size


def stored_run(seed):
    return {"seed": seed, "seconds_and_mha": [[5.0, 1.5]], "peak_gib": 1.0}


@pytest.mark.parametrize("benchmark, system", [(race, "N2"), (hard, "N2-3.6")])
def test_a_part_of_a_benchmark_is_merged_into_its_results(benchmark, system, tmp_path, monkeypatch):
    name = benchmark.__name__.removeprefix("experiments.")
    programs = {x: [stored_run(seed) for seed in range(3)] for x in ("nosd_torch", "block2")}
    common.save(tmp_path, name, {system: programs})
    for module in (common, benchmark):
        monkeypatch.setattr(module, "RESULTS", tmp_path)
    monkeypatch.setattr(benchmark, "in_own_process", lambda function, *x: function(*x))
    curve = [(2.0, PUBLISHED[system] + 1e-3)]
    monkeypatch.setitem(benchmark.PROGRAMS, "nosd_torch", lambda *_: (curve, {}))
    arguments = ["--systems", system, "--programs", "nosd_torch", "--seeds", "1"]
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    benchmark.main()
    merged = common.stored(name)[system]
    assert [run["seconds_and_mha"] for run in merged["nosd_torch"]] == [
        [[5.0, 1.5]],
        [[2.0, 1.0]],
        [[5.0, 1.5]],
    ]
    assert merged["block2"] == programs["block2"]
