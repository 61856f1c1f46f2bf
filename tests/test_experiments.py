import json
import runpy
import sys

import pytest

import nosd_torch as nosd
from experiments.check_singlet import singlet_energy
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
