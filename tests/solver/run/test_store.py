import errno
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from pyscf import scf

import nosd_torch as nosd
from nosd_torch.driver.folder import Folder
from nosd_torch.driver.layouts import RUN
from nosd_torch.driver.records import FORMAT
from nosd_torch.driver.signals import absorbing_signals
from nosd_torch.observables.second_order import LaplaceSecondOrder
from nosd_torch.optim.lbfgs import LBFGS
from nosd_torch.solver.strategy.search import Search
from tests import systems
from tests.stored import STORED

FORMAT_1 = STORED / "run1"
FORMAT_2 = STORED / "run2"
FORMAT_3 = STORED / "run3"


@pytest.fixture
def stored(tmp_path):
    return nosd.solve(systems.molecule(systems.LIH), 3, steps=4, out=tmp_path)


def test_a_run_of_format_1_opens_whole_and_resumes(tmp_path):
    result = nosd.load(FORMAT_1)
    energies = [nosd.energy(psi, result.hamiltonian).item() for psi in result.states]
    assert energies == pytest.approx(result.energies, abs=1e-10)
    assert energies == pytest.approx([-7.88209252939, -7.73880803804], abs=1e-9)
    assert (result.steps, result.sector) == (10, "A1 of C2v, even S, real")
    assert nosd.dipole(result.state, result.hamiltonian)[2] == pytest.approx(-1.8187153, abs=1e-6)
    shutil.copytree(FORMAT_1, tmp_path / "run")
    resumed = nosd.solve(result.hamiltonian, steps=5, out=tmp_path / "run", resume=True)
    assert resumed.steps == 15 and resumed.energies[1] < result.energies[1]


def test_load_gives_the_result(stored, tmp_path):
    loaded = nosd.load(tmp_path)
    assert loaded.summary() == stored.summary()
    assert nosd.energy(loaded.state, loaded.hamiltonian).item() == pytest.approx(
        stored.energy, abs=1e-11
    )


def test_resuming_bears_other_orbital_phases_and_grows(stored, tmp_path):
    mf = scf.RHF(systems.mean_field(systems.LIH).mol).run()
    mf.mo_coeff = np.asarray(mf.mo_coeff) * [1, -1, -1, 1, -1, 1]
    ham = nosd.Hamiltonian.from_pyscf(mf)
    resumed = nosd.solve(ham, 5, steps=2, out=tmp_path, resume=True)
    assert (resumed.steps, resumed.state.n_dets) == (6, 5) and resumed.energy < stored.energy
    assert nosd.energy(resumed.state, ham).item() == pytest.approx(resumed.energy, abs=1e-9)


@pytest.mark.parametrize(
    "atom, options, message",
    [
        (systems.LIH, {}, "already holds a run"),
        ("Li 0 0 0; H 0 0 1.6001", {"resume": True}, "another Hamiltonian"),
        (systems.LIH, {"resume": True, "symmetry": "none"}, "has symmetry"),
        (systems.LIH, {"resume": True, "n_dets": 1}, "would lose"),
        (systems.LIH, {"overwrite": True, "irrep": "X"}, "Unknown irrep"),
    ],
)
def test_a_refused_run_leaves_the_stored_one(stored, tmp_path, atom, options, message):
    with pytest.raises(nosd.InputError, match=message):
        nosd.solve(systems.molecule(atom), steps=1, out=tmp_path, **options)
    assert nosd.load(tmp_path).energy == stored.energy


def test_overwriting_and_locking(stored, tmp_path):
    ham = systems.molecule(systems.chain(2, 0.74))
    holder = Folder(tmp_path, RUN, (), resume=True, overwrite=False)
    with pytest.raises(nosd.InputError, match="Another run"):
        nosd.solve(ham, 2, out=tmp_path, overwrite=True)
    holder.close()
    nosd.solve(ham, 2, out=tmp_path, overwrite=True)
    assert nosd.load(tmp_path).hamiltonian.n_orbitals == 2


@pytest.mark.parametrize("name", ["state.pt", "hamiltonian.pt"])
@pytest.mark.parametrize(
    "damage",
    [lambda x: x[: len(x) // 2], lambda x: b"", lambda x: x[:300] + bytes([x[300] ^ 1]) + x[301:]],
)
def test_damage_is_named(stored, tmp_path, name, damage):
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    with pytest.raises(nosd.InputError, match=f"{name} is damaged"):
        nosd.load(tmp_path)


@pytest.mark.parametrize(
    "record, message",
    [({"format": FORMAT + 1}, "Upgrade"), ({"format": 1, "x": Path("pickled")}, "UnpicklingError")],
)
def test_newer_formats_and_pickled_objects_are_refused(stored, tmp_path, record, message):
    torch.save(record, tmp_path / "state.pt")
    with pytest.raises(nosd.InputError, match=message):
        nosd.load(tmp_path)


def test_a_full_disk_keeps_the_last_checkpoint(stored, tmp_path, monkeypatch):
    def write_half(path, data, write=Path.write_bytes):
        write(path, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with (
        monkeypatch.context() as patch,
        pytest.raises(nosd.InputError, match="No space.*resume=True"),
    ):
        patch.setattr(Path, "write_bytes", write_half)
        nosd.solve(stored.hamiltonian, steps=3, out=tmp_path, resume=True)
    assert nosd.solve(stored.hamiltonian, steps=3, out=tmp_path, resume=True).steps == 7


def test_ctrl_c_saves_and_then_reaches_the_caller(tmp_path, monkeypatch):
    step = Search.step
    monkeypatch.setattr(
        Search, "step", lambda self: signal.raise_signal(signal.SIGINT) or step(self)
    )
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            nosd.solve(systems.molecule(systems.LIH), 3, out=tmp_path)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (nosd.load(tmp_path).stopped_by, nosd.load(tmp_path).steps) == ("interrupt", 1)


def test_a_signal_in_the_sector_search_keeps_its_best_and_resuming_searches_again(
    tmp_path, monkeypatch
):
    ham = systems.molecule("H 0 0 0; H 1.2 0 0; H 1.2 1.2 0; H 0 1.2 0")
    step, energies = LBFGS.step, []

    def signalling(self):
        energies.append(step(self))
        if len(energies) == 3:
            signal.raise_signal(signal.SIGTERM)
        return energies[-1]

    with monkeypatch.context() as patch, absorbing_signals():
        patch.setattr(LBFGS, "step", signalling)
        with pytest.warns(nosd.NosdWarning, match="before it had compared all sectors"):
            result = nosd.solve(ham, out=tmp_path)
    assert len(energies) == 3 and result.stopped_by == "interrupt"
    assert nosd.load(tmp_path).energy == result.energy <= energies[-1] + 1e-9
    resumed = nosd.solve(ham, 4, out=tmp_path, resume=True)
    assert resumed.energy == pytest.approx(-1.96754988, abs=1e-7) and resumed.term == "¹B₁g"


def test_a_signal_ends_a_measurement_of_the_correction_and_keeps_the_state(tmp_path, monkeypatch):
    def signalling(self, **_):
        signal.raise_signal(signal.SIGTERM)
        raise AssertionError("The measurement went on.")

    monkeypatch.setattr(LaplaceSecondOrder, "correction", signalling)
    with absorbing_signals():
        result = nosd.solve(systems.molecule(systems.LIH), 2, accuracy=1e-6, out=tmp_path)
    assert nosd.load(tmp_path).stopped_by == "interrupt" and result.estimate is None
    assert result.energy == pytest.approx(result.history[-1].energy, abs=1e-9)


def test_other_files_in_the_folder_are_left_alone(tmp_path):
    (tmp_path / "tensorboard").mkdir()
    (tmp_path / "tensorboard/notes").write_text("mine")
    for _ in range(2):
        nosd.solve(systems.molecule(systems.LIH), 2, steps=1, out=tmp_path, overwrite=True)
    assert (
        len(list(tmp_path.glob("tensorboard/*"))) == 2 and (tmp_path / "tensorboard/notes").exists()
    )


def test_a_run_of_format_2_opens_whole_and_resumes(tmp_path):
    result = nosd.load(FORMAT_2)
    assert nosd.energy(result.state, result.hamiltonian).item() == pytest.approx(
        result.energy, abs=1e-10
    )
    stored = json.loads((FORMAT_2 / "summary.json").read_text())
    assert all(
        result.summary()[key] == stored[key]
        for key in ("trials", "estimate", "uncertainty", "term")
    )
    assert result.trials and result.estimate == pytest.approx(-1.96754988, abs=result.uncertainty)
    shutil.copytree(FORMAT_2, tmp_path / "run")
    resumed = nosd.solve(result.hamiltonian, steps=2, out=tmp_path / "run", resume=True)
    assert (resumed.points, resumed.sector) == (result.points, result.sector)


def test_a_run_of_format_3_opens_whole_and_resumes(tmp_path):
    """LiH at 2.4 angstrom in 6-31G, with two electrons in five active orbitals."""
    by_pyscf = -7.9527124935
    result = nosd.load(FORMAT_3)
    assert nosd.energy(result.state, result.hamiltonian).item() == pytest.approx(by_pyscf, abs=1e-8)
    stored = json.loads((FORMAT_3 / "summary.json").read_text())
    for key in ("estimate", "uncertainty", "term", "sector", "time_spent"):
        assert result.summary()[key] == stored[key]
    space = result.hamiltonian.molecule.orbitals
    assert [x.shape[1] for x in (space.core, space.active, space.external)] == [1, 5, 5]
    shutil.copytree(FORMAT_3, tmp_path / "run")
    resumed = nosd.solve(result.hamiltonian, steps=2, out=tmp_path / "run", resume=True)
    assert resumed.decisions[: len(result.decisions)] == result.decisions
    assert resumed.energy == pytest.approx(by_pyscf, abs=1e-8)


def test_a_run_of_format_5_opens_whole_and_finishes_its_nevpt2(tmp_path):
    """LiH in STO-3G, with two electrons in two active orbitals. The values are PySCF's."""
    result = nosd.load(shutil.copytree(STORED / "run5", tmp_path / "run"))
    assert result.nevpt2 is None and result.energy == pytest.approx(-7.8621288334, abs=1e-8)
    resumed = nosd.solve(
        result.hamiltonian, steps=6, nevpt2=True, out=tmp_path / "run", resume=True
    )
    assert resumed.steps == result.steps and resumed.nevpt2 == pytest.approx(-0.01025634, abs=1e-6)
