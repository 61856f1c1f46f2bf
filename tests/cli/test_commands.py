import json
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
import torch
from pyscf import mcscf
from pyscf.tools import fcidump

from nosd_torch.cli import commands
from nosd_torch.cli.main import main
from nosd_torch.kernels import mo_basis
from nosd_torch.solver.run import check
from nosd_torch.solver.strategy.search import Search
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
    monkeypatch.setattr(check, "_KERNELS", [(*x[:3], 2, x[4]) for x in check._KERNELS])
    monkeypatch.setattr(check, "_MOST_GROWTH", 2)
    status, output, _ = nosd("check --device cpu")
    assert status == 0 and "Bare GEMM" in output and "False" not in output
    assert "off in the kernels" in output
    local = mo_basis.local_energies
    monkeypatch.setattr(
        mo_basis, "local_energies", lambda x, t: local(x._replace(fock=0 * x.fock), t)
    )
    status, output, _ = nosd("check --json")
    assert status == 1 and not json.loads(output)["kernels"][0]["passed"]


def test_accuracy_second_order_and_plot(nosd, tmp_path):
    output = nosd(RUN + "--accuracy 1e-4 --out run")[1]
    assert "(variational)" in output and "(estimated, not variational)" in output
    stored = json.loads((tmp_path / "run/summary.json").read_text())
    found = json.loads(nosd("inspect run --second-order --plot a.png --json")[1])
    assert found["second_order"] == pytest.approx(stored["second_order"], abs=1e-9)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert ".png" in nosd("inspect run --plot a.txt")[2]


def write_curve(tmp_path, geometries):
    texts = [f"{x.count(';') + 1}\n\n" + x.replace("; ", "\n") + "\n" for x in geometries]
    (tmp_path / "curve.xyz").write_text("".join(texts))


@pytest.mark.parametrize("is_named", [False, True])
def test_a_scan_across_a_crossing_and_a_change_of_group(is_named, nosd, tmp_path):
    geometries = [f"H 0 0 0; H {x} 0 0; H {x} 1.0 0; H 0 1.0 0" for x in (1.2, 1.0, 0.8)]
    write_curve(tmp_path, geometries)
    system = "curve.xyz --basis sto-3g --charge 1 --spin 1 --json"
    if is_named:
        sector = json.loads(nosd(f"run {system} --frame 1 --steps 0")[1])["sector"]
        system += f" --irrep {sector.split()[0]}"
    summary = json.loads(nosd(f"scan {system} --out c")[1])
    rows = summary["frames"]
    errors = [
        row["estimate"] - systems.full_ci(x, spin=1, charge=1)
        for row, x in zip(rows, geometries, strict=True)
    ]
    assert errors[:2] == pytest.approx([0, 0], abs=1e-4)
    assert errors[2] > 0.05 if is_named else abs(errors[2]) < 1e-4  # another state has dropped
    changes = [b["frame"] for a, b in pairwise(rows) if a["term"] != b["term"]]
    assert [x["frame"] for x in summary["term_changes"]] == changes and (changes or is_named)
    assert [x["coordinate"] for x in rows] == pytest.approx([1.2, 1.0, 0.8])
    table = (tmp_path / "c/scan.csv").read_text()
    assert (table.count("\n"), table.count("True")) == (4, len(changes))
    assert (tmp_path / "c/scan.png").exists()


def test_a_scan_resumes_after_a_kill(nosd, tmp_path, monkeypatch):
    geometries, line = (
        [f"Li 0 0 0; H 0 0 {r}" for r in (1.5, 1.7, 2.0)],
        "scan curve.xyz --basis sto-3g --out c --json",
    )
    write_curve(tmp_path, geometries)
    step = Search.step
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(
            Search, "step", lambda x: sys.exit() if (tmp_path / "c/frame-002").exists() else step(x)
        )
        nosd(line)
    done = json.loads((tmp_path / "c/frame-001/summary.json").read_text())["steps"]
    assert "--resume" in nosd(line)[2]
    rows = json.loads(nosd(line + " --resume")[1])["frames"]
    assert [x["estimate"] for x in rows] == pytest.approx(
        list(map(systems.full_ci, geometries)), abs=1e-4
    )
    assert json.loads((tmp_path / "c/frame-001/summary.json").read_text())["steps"] == done
    write_curve(tmp_path, [geometries[0], "H 0 0 0; Li 0 0 2"])
    assert "other atoms" in nosd(line + " --overwrite")[2]


def test_a_scan_with_casscf_resumes_within_a_frame(nosd, tmp_path, monkeypatch):
    geometries = [f"Li 0 0 0; H 0 0 {r}" for r in (1.6, 2.0)]
    write_curve(tmp_path, geometries)
    line = "scan curve.xyz --basis sto-3g --active 2,2 --casscf --checkpoint-every 0 --out c --json"
    step = Search.step
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        stored = tmp_path / "c/frame-002/state.pt"
        patch.setattr(Search, "step", lambda x: sys.exit() if stored.exists() else step(x))
        nosd(line)
    rows = json.loads(nosd(line + " --resume")[1])["frames"]
    exact = [mcscf.CASSCF(systems.mean_field(x), 2, 2).kernel()[0] for x in geometries]
    assert [x["estimate"] for x in rows] == pytest.approx(exact, abs=2e-4)


def test_an_fcidump_has_no_frames(nosd):
    status, _, errors = nosd("run b.dump --frame 0")
    assert status == 2 and "--frame" in errors
