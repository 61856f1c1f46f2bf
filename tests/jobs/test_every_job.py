"""All jobs keep the same promises about their folders, their sources and their time."""

import errno
import json
import multiprocessing
import os
import shutil
import signal
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from pyscf import gto, mcscf, scf

import nosd_torch as nosd
from nosd_torch.cli.main import main
from tests import systems
from tests.stored import STORED

BASIS = "H S\n 1.3 0.4\n 0.4 0.7\nH S\n {} 1.0\n"


class Kind(NamedTuple):
    command: str
    output: str  # a file that it writes
    quick: str = ""  # flags that end it soon


KINDS = {
    "run": Kind("run h2.xyz --basis own.nw --active 2,2 --dets 2", "orbitals.molden"),
    "scan": Kind("scan curve.xyz --basis own.nw --dets 2", "frame-002/state.pt"),
    "arrangements": Kind(
        "run apart.xyz --basis own.nw --dets 1 --arrangement all", "arrangements.csv", "--steps 1"
    ),
    "spectrum": Kind("spectrum h2.xyz --basis own.nw --triplets 1", "state-1/state.pt"),
    "relax": Kind("relax h2.xyz --basis own.nw --dets 2 --max-force 0.01", "trajectory.xyz"),
    "vmc": Kind(
        "vmc parent --walkers 16 --train-steps 1 --joint-steps 0", "vmc.json", "--samples 2"
    ),
    "afqmc": Kind("afqmc parent --walkers 8 --timestep 0.1", "afqmc.json", "--blocks 3"),
}


def write_geometries():
    frames = [f"2\n\nH 0 0 0\nH 0 0 {r}\n" for r in (0.74, 1.0)]
    Path("h2.xyz").write_text(frames[0])
    Path("apart.xyz").write_text("2\n\nH 0 0 0\nH 0 0 2.5\n")
    Path("curve.xyz").write_text("".join(frames))


def write_source(name, is_changed=False):
    """What the job rests on: a basis file, or the state of a run over the same Hamiltonian."""
    Path("own.nw").write_text(BASIS.format(0.2 if is_changed else 0.15))
    if name.endswith("mc"):
        ham = systems.molecule(systems.chain(2, 0.74))
        nosd.solve(ham, 1 + is_changed, steps=4, symmetry="none", out="parent", overwrite=True)


def contents(folder):
    files = (x for x in Path(folder).rglob("*") if x.is_file() and x.name != ".lock")
    return {str(x.relative_to(folder)): x.read_bytes() for x in files}


def die_between_two_files(folder, arguments):
    replace, moved = os.replace, []

    def dying(source, target):
        if Path(target).is_relative_to("out") and Path(target).suffix == ".pt":
            if moved:
                os.kill(os.getpid(), signal.SIGKILL)
            moved.append(target)
        replace(source, target)

    os.chdir(folder)
    os.replace = dying
    main(arguments)


@pytest.mark.parametrize("name", KINDS)
def test_a_job_loses_nothing_and_reports_nothing_stale(name, tmp_path, monkeypatch, capsys):
    kind = KINDS[name]
    monkeypatch.chdir(tmp_path)
    write_geometries()
    write_source(name)

    def arguments(flags):
        return f"{kind.command} {kind.quick} --out out --json {flags}".split()

    def finish(flags=""):
        assert main(arguments(flags)) == 0, capsys.readouterr().err
        summary = json.loads(capsys.readouterr().out)
        return summary["frames"][-1] if name == "scan" else summary

    def refused(flags, message):
        before = contents("out")
        assert main(arguments(flags)) == 2
        assert message in capsys.readouterr().err and contents("out") == before

    # A foreign file, whether it is in the way or not
    foreign = Path("out", kind.output)
    foreign.parent.mkdir(parents=True)
    foreign.write_text("mine")
    for flags in ("", "--overwrite", "--resume"):
        refused(flags, str(foreign))
    foreign.rename("out/notes.txt")

    # A time limit
    assert finish("--max-time 1e-6")["stopped_by"] == "time"
    ending = finish("--resume")["stopped_by"]
    assert ending != "time" and foreign.exists()
    refused("", "already holds")
    refused("--resume --seed 7", "has seed 0")

    # A full disk
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        refused("--overwrite", "No space")

    # A changed source
    write_source(name, is_changed=True)
    refused("--resume", "other")

    # A kill, while the job with the new source takes the place of the old one
    old = contents("out")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["nosd_torch.cli.commands"])
    victim = context.Process(
        target=die_between_two_files, args=(tmp_path, arguments("--overwrite"))
    )
    victim.start()
    victim.join()
    assert victim.exitcode == -signal.SIGKILL
    left = {k for k, data in contents("out").items() if old.get(k) == data}
    assert not [x for x in left if x.endswith(".xyz") or "state-" in x or "tensorboard" in x]
    assert finish("--resume")["stopped_by"] == ending

    # Another kind of job leaves nothing of this one.
    nosd.solve(
        systems.molecule(systems.LIH), 1, steps=0, symmetry="none", out="out", overwrite=True
    )
    names = {x for x in contents("out") if not x.startswith((".", "tensorboard"))}
    assert names == {"state.pt", "hamiltonian.pt", "summary.json", "notes.txt"}
    assert Path("out/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    "first, second",
    [
        ("run h2.xyz --active 2,2", "run h2.xyz --active out/orbitals.molden:1-2"),
        ("relax h2.xyz --max-force 1", "relax out/relaxed.xyz"),
        ("relax h2.xyz --max-force 1", "run out/relaxed.xyz"),
        ("run h2.xyz", "run h2.xyz --start out"),
        ("run h2.xyz", "vmc out"),
    ],
)
def test_no_job_replaces_its_input(first, second, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_geometries()
    flags = " --basis 6-31g --dets 1 --steps 2"
    assert main(f"{first} {flags} --out out".split()) == 0
    before = contents("out")
    assert main(f"{second} {'' if 'vmc' in second else flags} --out out --overwrite".split()) == 2
    assert "is an input" in capsys.readouterr().err and contents("out") == before


def test_a_spectrum_leaves_the_users_runs_in_its_folder_alone(tmp_path):
    ham = systems.molecule(systems.chain(2, 0.74))
    nosd.solve(ham, 1, steps=1, out=tmp_path / "state-2")
    before = contents(tmp_path)
    with pytest.raises(nosd.InputError, match="state-2"):
        nosd.spectrum(ham, triplets=1, out=tmp_path, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "command, message",
    [
        ("spectrum h2.xyz --basis sto-3g --singlets 10000", "limit"),
        ("run h2.xyz --basis sto-3g --roots 10000", "roots"),
        ("afqmc sampled4 --resume --walkers 128", "has walkers 8"),
        ("vmc sampled4 --resume --train-steps 40", "has train_steps 1"),
        ("run h2.xyz --basis 6-31g --out spectrum4/state-0 --resume --roots 2", "has roots 1"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(command, message, stored, capsys):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Jobs of format 4, on H2 in 6-31G."""
    for name in ("sampled4", "spectrum4", "relax4", "scan4"):
        shutil.copytree(STORED / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    write_geometries()
    return nosd.Hamiltonian.from_xyz("h2.xyz", "6-31g")


def test_a_spectrum_of_format_4_opens_and_resumes(stored):
    old = json.loads(Path("spectrum4/spectrum.json").read_text())["states"]
    assert [nosd.load(f"spectrum4/state-{k}").energy for k in range(3)] == [
        x["energy"] for x in old
    ]
    found = nosd.spectrum(stored, out="spectrum4", resume=True)
    assert found.converged and [x.energy for x in found.states] == [x["energy"] for x in old]
    assert found.states[2].oscillator_strength == pytest.approx(old[2]["oscillator_strength"])


def test_a_relaxation_of_format_4_opens_and_resumes(stored):
    old = Path("relax4/trajectory.xyz").read_text()
    assert nosd.load("relax4").energy == pytest.approx(-1.1516978254, abs=1e-9)
    with pytest.raises(nosd.InputError, match="other basis"):
        nosd.relax("h2.xyz", "3-21g", out="relax4", resume=True)
    found = nosd.relax("h2.xyz", "6-31g", n_dets=2, out="relax4", resume=True)
    assert found["converged"] and found["steps"] > 1
    assert Path("relax4/trajectory.xyz").read_text().startswith(old)


def test_a_scan_of_format_4_opens_and_resumes(stored):
    first = nosd.load("scan4/frame-001")
    found = nosd.scan("curve.xyz", "6-31g", out="scan4", resume=True)
    assert found[0].history == first.history
    assert found[1].estimate == pytest.approx(
        systems.full_ci(systems.chain(2, 1.0), "6-31g"), abs=1e-6
    )
    with pytest.raises(nosd.InputError, match="Frame 2"):
        nosd.scan("h2.xyz", "6-31g", out="scan4", resume=True)


def test_vmc_and_afqmc_of_format_4_resume_on_their_own_parent_only(stored):
    assert nosd.load_vmc("sampled4").slater.psi.n_dets == 2
    shutil.copytree("sampled4", "replaced")
    assert nosd.run_vmc("sampled4", resume=True, samples=5)["samples"] == 5
    assert nosd.run_afqmc("sampled4", resume=True, blocks=5)["blocks"] == 5
    nosd.solve(stored, 2, steps=2, spin_parity="odd", out="replaced", overwrite=True)
    for job in (nosd.run_vmc, nosd.run_afqmc):
        with pytest.raises(nosd.InputError, match="another Hamiltonian or state"):
            job("replaced", resume=True)


def test_an_export_and_a_plot_replace_no_file_that_is_not_theirs(stored, capsys):
    Path("sampled4/analysis.png").write_text("mine")
    before = contents("sampled4")
    for command in (
        "export sampled4 --to npz sampled4/state.pt --overwrite",
        "inspect sampled4 --analyse",
    ):
        assert main(command.split()) == 2
    assert contents("sampled4") == before
    Path("sampled4/analysis.png").unlink()
    assert [main(["inspect", "sampled4", "--analyse"]) for _ in range(2)] == [0, 0]
    assert main(["inspect", "sampled4", "--group", "a=1", "--group", "a=2"]) == 2
    nosd.solve(stored, 1, steps=0, out="sampled4", overwrite=True)
    assert not Path("sampled4/analysis.png").exists() and Path("sampled4/vmc/vmc.pt").exists()


def test_a_result_that_fails_its_check_does_not_exit_with_0(stored, capsys):
    record = torch.load("sampled4/vmc/vmc.pt")
    torch.save(record | {"bare_energy": record["bare_energy"] - 1}, "sampled4/vmc/vmc.pt")
    assert main(["vmc", "sampled4", "--resume", "--samples", "4", "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["sampler_check"] == "failed"


def test_a_partly_frozen_start_is_refused(stored):
    start = nosd.load("sampled4").state
    start.coeffs.requires_grad_(False)
    with pytest.raises(nosd.InputError, match="partly frozen"):
        nosd.solve(stored, start=start)


def test_a_resumed_scan_keeps_its_options_and_mends_a_deleted_frame(stored):
    options = {"spin_parity": "odd", "n_dets": 1, "out": "scan"}
    nosd.scan("curve.xyz", "6-31g", on_frame=lambda results: True, **options)
    for _ in range(2):
        last = nosd.scan("curve.xyz", "6-31g", out="scan", resume=True)[-1]
        assert (last.term, last.state.n_dets) == ("³Σu⁺", 1)
        assert nosd.load("scan/frame-002").energy == last.energy
        shutil.rmtree("scan/frame-002")


def test_a_users_copy_of_a_state_is_not_taken_for_the_jobs_own(stored):
    shutil.copytree("spectrum4/state-1", "spectrum4/state-1.bak")
    copy = contents("spectrum4/state-1.bak")
    nosd.spectrum(stored, out="spectrum4", resume=True)
    nosd.spectrum(stored, triplets=1, out="spectrum4", overwrite=True)
    assert contents("spectrum4/state-1.bak") == copy and not Path("spectrum4/state-2").exists()


def test_a_change_that_the_active_integrals_do_not_show_is_refused(tmp_path):
    def run(atoms, exponent, **options):
        shells = [[0, [3.0, 1.0]], [0, [0.5, 1.0]], [1, [exponent, 1.0]]]
        mf = scf.RHF(gto.M(atom=atoms, basis=shells, verbose=0)).run()
        ham = nosd.Hamiltonian.from_pyscf(mcscf.CASCI(mf, 1, 2))
        return nosd.solve(ham, 1, steps=0, out=tmp_path, **options)

    run("He 0 0 0", 1.3)
    run("He 0 0 0", 1.3, resume=True)
    for changed in (("He 0 0 0", 4.0), ("He 0 0 1", 1.3)):
        with pytest.raises(nosd.InputError, match="another Hamiltonian"):
            run(*changed, resume=True)


def test_the_files_of_two_runs_cannot_be_mixed(stored):
    nosd.solve(stored, 1, steps=0, out="first")
    nosd.solve(systems.molecule(systems.chain(2, 1.0), "6-31g"), 1, steps=0, out="second")
    shutil.copy("first/state.pt", "second")
    with pytest.raises(nosd.InputError, match="different runs"):
        nosd.load("second")
