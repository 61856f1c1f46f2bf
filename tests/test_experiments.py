import gzip
import io
import json
import runpy
import sys

import numpy as np
import pytest
from pyscf import fci
from pyscf.tools import fcidump

from experiments import clusters, common, fe4s4, hard, race
from experiments.check_singlet import singlet_energy
from experiments.systems import PUBLISHED
from nosd_torch.ansatz.edit import particle_hole
from nosd_torch.solver.policies.sector import SectorPolicy
from tests import dense, systems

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


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_independent_checker_agrees_with_a_dense_vector(count):
    ham = systems.random_hamiltonian(4, (count, count))
    psi = systems.random_state(ham, symmetry="none")
    spins, vectors = np.linalg.eigh(dense.spin_square(4).toarray())
    singlets = vectors[:, spins < 1]
    vector = singlets @ singlets.T @ dense.vector(psi).real
    exact = dense.mean(dense.hamiltonian(ham), vector) / (vector @ vector)
    problem = 0.3, *systems.random_integrals(4, 0), 2 * count
    for form in (psi, particle_hole(psi))[: 1 + (count != 2)]:
        arrays = [p.detach().numpy() for p in form.parameters()]
        assert singlet_energy(*problem, *arrays, shares=2) == pytest.approx(exact, abs=1e-10)
    with pytest.raises(ValueError):
        singlet_energy(*problem[:-1], 8, *arrays)


def test_a_state_that_is_too_large_is_shortened_and_keeps_a_true_energy(monkeypatch):
    ham = systems.random_hamiltonian(6, (4, 4))
    psi = systems.random_state(ham, 20, symmetry="spin,conjugation")
    monkeypatch.setattr(fe4s4, "STATE_BYTES", 2500)
    arrays, energy = fe4s4.rounded_singlet(psi, ham)
    np.savez(file := io.BytesIO(), **arrays)
    assert 2000 < len(file.getvalue()) <= 2500
    found = singlet_energy(0.3, *systems.random_integrals(6, 0), 8, **arrays)
    assert found == pytest.approx(energy, abs=1e-9)


def test_the_cluster_benchmark_stores_its_run_and_a_confirmed_state(tmp_path, monkeypatch):
    mf = systems.mean_field(systems.chain(5, 1.2), charge=-1)
    fcidump.from_scf(mf, plain := tmp_path / "chain.fcidump", molpro_orbsym=True)
    (path := tmp_path / "chain.fcidump.gz").write_bytes(gzip.compress(plain.read_bytes()))
    for module in (common, fe4s4):
        monkeypatch.setattr(module, "RESULTS", tmp_path)
    monkeypatch.setattr(fe4s4, "WARM_UP_SIZE", 1)
    folder = tmp_path / "run"
    monkeypatch.setattr(sys, "argv", ["fe4s4", str(path), "--max-time=0.5", f"--out={folder}"])
    fe4s4.main()
    (run,) = fe4s4.stored_runs()
    assert run["curve"][-1] == pytest.approx([run["seconds"], run["energy"]], abs=1e-6)
    assert (tmp_path / "fe4s4.png").stat().st_size
    fe4s4.keep(folder)
    fe4s4.confirm(path)
    kept = common.stored("fe4s4/state")
    assert kept["check"]["energy"] == pytest.approx(kept["energy"], abs=1e-7)
    assert fci.FCI(mf).kernel()[0] - 1e-8 < kept["energy"] < run["energy"] + 1e-5


def test_the_speed_benchmark_aims_at_the_stored_baseline(tmp_path, monkeypatch):
    def timed_run(checkout, path, options, threads=3):
        return options | {"energy": options.get("target", -1.5) - 0.1, "threads": threads}

    for module in (common, clusters):
        monkeypatch.setattr(module, "RESULTS", tmp_path)
    monkeypatch.setattr(clusters, "timed_run", timed_run)
    for task in ("baseline", "speed"):
        arguments = [task, "--fe4s4", __file__, "--checkout", str(clusters.ROOT)]
        monkeypatch.setattr(sys, "argv", ["clusters", *arguments])
        clusters.main()
    runs = common.stored("clusters")["speed"]["fe4s4"]
    assert [(x["seed"], x["target"], x["threads"]) for x in runs] == [
        (k, -1.6, 3) for k in range(3)
    ]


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
