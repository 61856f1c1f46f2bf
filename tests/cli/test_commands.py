import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from pyscf.tools import fcidump

from nosd_torch.cli import commands
from nosd_torch.cli.main import main
from nosd_torch.kernels import frames
from tests import systems

RUN = "run a.xyz --basis sto-3g "


@pytest.fixture
def nosd(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.xyz").write_text("2\n\nLi 0 0 0\nH 0 0 1.6\n")
    (tmp_path / "gold.xyz").write_text("Au 0 0 0\nH 0 0 1.5\n")
    fcidump.from_scf(systems.mean_field(systems.LIH), "b.dump")
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize("source", [RUN, "run b.dump "])
def test_run_inspect_and_export(nosd, source):
    status, output, errors = nosd(source + "--dets 6 --out run --json")
    summary = json.loads(output)
    assert status == 0 and "steps" in errors
    assert summary.keys() >= {
        "energy",
        "reference_energy",
        "spin_square",
        "n_dets",
        "n_images",
        "steps",
        "seconds",
        "stopped_by",
    }
    assert summary["energy"] == pytest.approx(systems.full_ci(systems.LIH), abs=1e-6)
    found = json.loads(nosd("inspect run --json --variance --occupations")[1])
    assert found["energy"] == pytest.approx(summary["energy"], abs=1e-10)
    assert found["variance"] < 1e-4 and sum(found["occupations"]) == pytest.approx(4)
    assert nosd("export run --to npz out.npz")[0] == 0
    assert len(np.load("out.npz")["coeffs"]) == 6 * summary["n_images"]
    assert "--overwrite" in nosd("export run --to npz out.npz")[2]


def test_plain_output_default_folders_roots_and_extrapolation(nosd):
    for size in (1, 2, 4):
        assert (
            "lowest found in this sector only"
            in nosd(RUN + f"--dets {size} --symmetry conjugation --steps 60")[1]
        )
    assert "not variational" in nosd("inspect runs/a runs/a-2 runs/a-3 --extrapolate --dipole")[1]
    summary = json.loads(nosd(RUN + "--start runs/a-3 --roots 2 --steps 20 --json")[1])
    second = json.loads(nosd(f"inspect {summary['out']} --root 1 --json")[1])
    assert second["energy"] == pytest.approx(summary["energies"][1], abs=1e-9)
    assert summary["oscillator_strengths"][0] > 0


@pytest.mark.parametrize(
    "line, message",
    [
        (RUN + "--spin 1", "pass --spin 0"),
        (RUN + "--spin 3", "pass --spin 2"),
        (RUN + "--charge 1", "--spin 1"),
        (RUN + "--charge 4", "0 electrons"),
        (RUN + "--dets 0", "between 1"),
        (RUN + "--dets many", "--help"),
        (RUN + "--frozen 2", "Cannot freeze"),
        (RUN + "--max-time nan", "finite"),
        (RUN + "--steps -1", "negative"),
        (RUN + "--symmetry d2h", "Unknown symmetry"),
        (RUN + "--irrep Q", "A1"),
        (RUN + "--resume", "--out"),
        (RUN + "--out a.xyz", "Cannot write"),
        (RUN + "--device meta", "--device cpu"),
        pytest.param(
            RUN + "--device cuda",
            "CUDA",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has CUDA"),
        ),
        ("run a.xyz", "--basis"),
        ("run a.xyz --basis nonsense", "Unknown basis"),
        ("run a.xyz --basis 6-31g(q)", "asis"),
        ("run a.xyz --basis exit('x')", "not the name"),
        ("run gold.xyz --basis 6-31g", "no functions for Au"),
        ("run b.dump --basis sto-3g", "Leave out --basis"),
        ("run missing.xyz --basis sto-3g", "Cannot read"),
        ("inspect nowhere", "no stored run"),
    ],
)
def test_bad_input_exits_2_with_one_message(nosd, tmp_path, line, message):
    status, output, errors = nosd(line)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors and not list(tmp_path.glob("runs/*"))


def test_demo_reaches_chemical_accuracy(nosd):
    found = json.loads(nosd("demo --json")[1])
    assert 0 < found["energy"] + 76.241860 < 1.594e-3 and found["stopped_by"] == "accuracy"
    assert abs(found["estimate"] + 76.241860) < found["uncertainty"] < 1e-3


def test_help_needs_no_torch():
    script = "import sys; sys.modules['torch'] = None; import nosd_torch.__main__"
    assert (
        "--basis"
        in subprocess.run(
            [sys.executable, "-c", script, "run", "--help"],
            capture_output=True,
            text=True,
            check=True,
        ).stdout
    )


def test_check_fails_if_a_kernel_differs(nosd, monkeypatch):
    monkeypatch.setattr(commands, "_water", lambda: systems.molecule(systems.LIH))
    status, output, _ = nosd("check --device cpu")
    assert status == 0 and "Bare GEMM" in output and "False" not in output
    local = frames.local_energies
    monkeypatch.setattr(
        frames, "local_energies", lambda x, t: local(x._replace(fock=0 * x.fock), t)
    )
    status, output, _ = nosd("check --json")
    assert status == 1 and not json.loads(output)["kernels"][0]["passed"]
