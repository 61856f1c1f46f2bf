"""Energy against cost on the published [4Fe-4S] Hamiltonian, and a state that anyone can check.

    python -m experiments.fe4s4 PATH --max-time 3600 --estimate --out runs/fe4s4
    python -m experiments.fe4s4 PATH --keep runs/fe4s4

PATH is the FCIDUMP of Li and Chan, J. Chem. Theory Comput. 13, 2681 (2017), with 54 electrons in 36
orbitals. It is Fe2S2_and_Fe4S4/Fe4S4/fe4s4 in the GitHub repository
zhendongli2008/Active-space-model-for-Iron-Sulfur-Clusters.

A run is timed from the file to the final energy, after a short run that compiles the kernels. Run
it on a quiet machine; OMP_NUM_THREADS sets the cores, and --device cuda takes a GPU. Each choice of
the options has its own record in results/fe4s4/, and the figure shows them all. Without PATH, only
the figure is drawn.

With --keep, the state of a finished run is rounded and written to results/fe4s4/state.npz, unless
the one there is lower. Then the package and check_singlet.py each evaluate that file.
"""

import argparse
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import nosd_torch as nosd
from experiments import check_singlet
from experiments import fe4s4_published as published
from experiments.common import panels, peak_gib, save, stored
from experiments.systems import RESULTS
from nosd_torch.ansatz.edit import copied, particle_hole, shrink, without_generators
from nosd_torch.ansatz.slater_sum import unit_form
from nosd_torch.system.hamiltonian.hamiltonian import for_holes

WARM_UP_SIZE = 24  # determinants enough for the kernels in single precision
CURVE_POINTS = 300
OUT_OF_REACH = 1e-6  # hartree; a run estimates the exact energy only if it is given an accuracy
STATE_BYTES = 5_000_000
HEADER_BYTES = 1000  # of a file with three arrays
AGREEMENT = 1e-6  # hartree, between the package and the checker
SUMMARY_KEYS = (
    "energy", "estimate", "uncertainty", "n_dets", "spin_square", "stopped_by", "choices",
    "time_spent", "arrangement", "arrangements", "spin_correlations",
)  # fmt: skip


def measure(path, out, **options):
    """The record of one run, which leaves its state in the folder `out`."""
    device = options.get("device", "cpu")
    with warnings.catch_warnings(action="ignore", category=nosd.NosdWarning):
        nosd.solve(nosd.Hamiltonian.from_fcidump(path), WARM_UP_SIZE, steps=2, device=device)
    start, cpu_start = time.monotonic(), time.process_time()
    ham = nosd.Hamiltonian.from_fcidump(path)
    reading = time.monotonic() - start
    result = nosd.solve(ham, out=out, **options)
    seconds, cpu_seconds = time.monotonic() - start, time.process_time() - cpu_start
    print(f"{result} after {seconds:.1f} s, and {cpu_seconds:.1f} s of CPU time", flush=True)
    steps = result.history[: -1 : 1 + len(result.history) // CURVE_POINTS]
    curve = [*((reading + x.seconds, x.energy) for x in steps), (seconds, result.energy)]
    summary = result.summary()
    return {
        "options": options,
        "threads": torch.get_num_threads(),
        **({} if device == "cpu" else {"gpu": torch.cuda.get_device_name(device)}),
        "seconds": round(seconds, 1),
        "cpu_seconds": round(cpu_seconds, 1),
        "peak_gib": round(peak_gib(), 2),
        **{key: summary.get(key) for key in SUMMARY_KEYS},
        "curve": [(round(t, 1), round(energy, 6)) for t, energy in curve],
    }


def gpu_name(full):
    """From "NVIDIA H100 80GB HBM3" to "H100 GPU"."""
    return f"{full.split()[1]} GPU"


def record_name(run):
    options = run["options"]
    machine = "gpu" if "gpu" in run else f"{run['threads']}cores"
    name = f"run_{options['max_time']:g}s_{machine}_seed{options['seed']}"
    if "arrangement" in options:
        name += f"_arrangement{options['arrangement']}"
    return name + "_estimate" * ("accuracy" in options)


def stored_runs():
    """The records of all runs, the cheapest first, and those on a GPU last."""
    runs = [stored(f"fe4s4/{x.stem}") for x in sorted((RESULTS / "fe4s4").glob("run_*.json"))]
    return sorted(runs, key=lambda x: ("gpu" in x, x["options"]["max_time"] * x["threads"]))


@torch.no_grad()
def rounded_singlet(psi, ham):
    """The arrays of a state for check_singlet.py, within STATE_BYTES, and the energy of those."""
    singlet = nosd.SlaterSum.from_reference(ham, 1, symmetry="spin,conjugation").projector
    psi = copied(without_generators(psi, range(len(psi.projector.orders))), singlet)
    has_holes = sum(psi.n_electrons) > psi.n_orbitals
    psi = particle_hole(psi) if has_holes else psi
    each = 16 + 4 * psi.n_orbitals * sum(psi.n_electrons)  # bytes
    if psi.n_dets > (fitting := (STATE_BYTES - HEADER_BYTES) // each):
        psi = shrink(psi, fitting)
    coeffs, dets = unit_form(psi)
    up, down = ((torch.view_as_real(u) / check_singlet.INTEGER_UNIT).round() for u in dets)
    orbitals = [check_singlet.INTEGER_UNIT * torch.view_as_complex(u) for u in (up, down)]
    psi = nosd.SlaterSum(coeffs, orbitals, singlet)
    energy = nosd.energy(psi, for_holes(ham) if has_holes else ham).item()
    arrays = {"coeffs": coeffs, "up": up.short(), "down": down.short()}
    return {name: x.cpu().numpy() for name, x in arrays.items()}, energy


def keep(folder, device="cpu"):
    """Store the state of the run in a folder, with its energy by the package."""
    result = nosd.load(folder)
    arrays, energy = rounded_singlet(result.state.to(device), result.hamiltonian)
    print(f"The run has {result.energy:.8f} Ha, and its rounded state {energy:.8f}.", flush=True)
    if energy > stored("fe4s4/state").get("energy", np.inf) + AGREEMENT:
        raise SystemExit("The stored state is lower, so it stays.")
    record = {"n_dets": len(arrays["coeffs"]), "energy": energy, "energy_of_run": result.energy}
    save(RESULTS / "fe4s4", "state", record)
    np.savez(RESULTS / "fe4s4/state.npz", **arrays)


def confirm(path):
    """Let the checker evaluate the stored state, and record that it agrees."""
    file, record = RESULTS / "fe4s4/state.npz", stored("fe4s4/state")
    cores, start = torch.get_num_threads(), time.monotonic()
    command = [sys.executable, check_singlet.__file__, path, file, f"--cores={cores}"]
    checked = float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    print(f"The checker finds {checked:.8f} Ha.")
    if abs(checked - record["energy"]) > AGREEMENT:
        raise SystemExit("The checker does not confirm the energy.")
    check = {"energy": checked, "seconds": round(time.monotonic() - start, 1), "cores": cores}
    save(RESULTS / "fe4s4", "state", record | {"bytes": file.stat().st_size, "check": check})


def _draw_published(axes):
    series = [
        ("DMRG, with M marked", published.DMRG_PARALLEL, "o-", "C1"),
        ("DMRG, another coupling of the spins", published.DMRG_ANTIPARALLEL, "s-", "C3"),
        ("UCCSDTQ, not a bound", [published.UCCSDTQ], "D", "C2"),
        ("Selected CI (TrimCI)", published.TRIM_CI, "^", "C4"),
        ("Sample-based quantum diagonalisation", [published.SAMPLE_BASED], "v", "C5"),
    ]
    for label, points, style, colour in series:
        places = [(x.core_hours, x.energy) for x in points]
        axes.plot(*zip(*places, strict=True), style, c=colour, mfc="white", lw=0.8, label=label)
        for x, place in zip(points, places, strict=True):
            if x.bond_dimension in (500, 1000, 2000, 4000, 20000):
                offset = {"xytext": (4, 4), "textcoords": "offset points"}
                axes.annotate(x.bond_dimension, place, **offset, size=8, color=colour)
    levels = {  # their cost is not published
        "UHF": published.UHF,
        **{
            f"DMRG in optimised orbitals, M = {size}": energy
            for size, energy in published.DMRG_IN_OPTIMISED_ORBITALS.items()
        },
        "DMRG bound, quoted second-hand": published.SECOND_HAND_BOUND,
        "Extrapolated DMRG": published.DMRG_EXTRAPOLATED,
    }
    for label, energy in levels.items():
        axes.axhline(energy, color="0.4", linestyle=":", linewidth=0.8)
        place = {"xycoords": axes.get_yaxis_transform(), "ha": "right", "va": "bottom"}
        axes.annotate(label, (0.995, energy), **place, size=7.5, color="0.3", annotation_clip=True)


def _draw_ours(axes, runs):
    """A run is charged for all its cores, as the published ones are."""
    for run in (x for x in runs if "gpu" not in x):
        is_named = "arrangement" in run["options"]
        colour, label = ("C9", "a named arrangement") if is_named else ("C0", "its own choice")
        seconds, energies = np.transpose(run["curve"])
        hours = seconds * run["threads"] / 3600
        axes.plot(hours, energies, c=colour, lw=0.8)
        axes.plot(hours[-1], run["energy"], "o", c=colour, label=f"This package, {label}")
        if run["estimate"] is not None:
            estimate = hours[-1], run["estimate"], run["uncertainty"]
            axes.errorbar(*estimate, fmt="x", c=colour, lw=1, label="Our estimate, not a bound")
    if on_gpu := [x for x in runs if "gpu" in x]:  # its cost is not in core-hours
        run = min(on_gpu, key=lambda x: x["energy"])
        label = f"This package, {run['seconds'] / 60:.0f} min on one {gpu_name(run['gpu'])}"
        axes.axhline(run["energy"], c="C0", linestyle="--", lw=1, label=label)


def draw(runs):
    """One plot with a broken axis, as the published energies lie up to 0.3 Ha apart."""
    figure, (top, bottom) = panels(1, rows=2)
    figure.set_size_inches(8.5, 6.5)
    top.get_gridspec().set_height_ratios([1, 5])
    for axes in (top, bottom):
        _draw_ours(axes, runs)
        _draw_published(axes)
        axes.set(xscale="log", xlim=(3e-3, 1e10))
        axes.ticklabel_format(axis="y", useOffset=False)
    top.set(title="[4Fe-4S] (54e, 36o). Open symbols and dotted lines are quoted values.")
    top.set(ylim=(-327.192, -326.88), yticks=[-327.1, -327.0, -326.9], xticklabels=[])
    lowest = min([-327.25, *(x["estimate"] or 0 for x in runs)])
    bottom.set(xlabel="Cost (core-hours)", ylabel="Energy (Ha)", ylim=(lowest - 1e-3, -327.205))
    handles, labels = bottom.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    bottom.legend(entries.values(), entries, loc="upper right")
    return figure


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", nargs="?")
    parser.add_argument("--max-time", type=float, default=3600, metavar="SECONDS")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--estimate", action="store_true", help="estimate the exact energy too")
    parser.add_argument("--device", default="cpu")
    task = parser.add_mutually_exclusive_group()
    task.add_argument("--arrangement", type=int, metavar="K", help="default: the run chooses")
    task.add_argument("--keep", type=Path, metavar="FOLDER", help="store and check its state")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="default: a new one in runs/")
    args = parser.parse_args()
    if args.path is None:
        if args.keep or args.arrangement or args.out:
            parser.error("Give the path of the FCIDUMP.")
    elif args.keep:
        keep(args.keep, args.device)
        confirm(args.path)
    else:
        options = {"max_time": args.max_time, "seed": args.seed}
        options |= {"arrangement": args.arrangement} if args.arrangement is not None else {}
        options |= {"accuracy": OUT_OF_REACH} if args.estimate else {}
        options |= {"device": args.device} if args.device != "cpu" else {}
        out = args.out or Path("runs", time.strftime("fe4s4-%Y%m%d-%H%M%S"))
        print("The run is kept in", out, flush=True)
        run = measure(args.path, out, **options)
        save(RESULTS / "fe4s4", record_name(run), run)
    draw(stored_runs()).savefig(RESULTS / "fe4s4.png", dpi=110)


if __name__ == "__main__":
    main()
