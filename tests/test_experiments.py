import json
import runpy
import sys

import pytest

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
