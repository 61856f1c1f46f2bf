"""Energy against wall time on the published [4Fe-4S] Hamiltonian, beside published DMRG energies.

    OMP_NUM_THREADS=1 python -m experiments.fe4s4 PATH --max-time 1800

PATH is the FCIDUMP of Li and Chan, J. Chem. Theory Comput. 13, 2681 (2017), with 54 electrons in 36
orbitals. It is Fe2S2_and_Fe4S4/Fe4S4/fe4s4 in the GitHub repository
zhendongli2008/Active-space-model-for-Iron-Sulfur-Clusters.

The run has no option but the time limit. It is timed from the file on, after a short run that
compiles the kernels. Run it on a quiet machine.
"""

import argparse
import os
import time
import warnings
from typing import NamedTuple

import nosd_torch as nosd
from experiments.common import panels, peak_gib, save
from experiments.systems import RESULTS
from nosd_torch.jobs.arrangements import table

WARM_UP_SIZE = 24  # determinants enough for the kernels in single precision
CURVE_POINTS = 300


class Published(NamedTuple):
    """The last sweep at one bond dimension, with the time of all sweeps up to it."""

    bond_dimension: int
    energy: float
    hours: float
    nodes: int


# Spin-adapted DMRG in the file's orbitals: Zhai et al., arXiv:2601.04621, from
# 20-Data/18-fe4s4-sa-dmrg.json in the GitHub repository hczhai/femoco-scripts-2026.
# The last entry is from another run than the rest, and has another coupling of the irons' spins.
DMRG = [
    Published(500, -327.214340, 0.105, 4),
    Published(1000, -327.226748, 0.405, 4),
    Published(2000, -327.234469, 1.31, 4),
    Published(3000, -327.237836, 3.87, 4),
    Published(4000, -327.239612, 9.40, 4),
    Published(20000, -327.246141, 431, 12),
]
DMRG_EXTRAPOLATED = -327.2488  # that of the last entry's run, from the same source


def measure(path, max_time):
    with warnings.catch_warnings(action="ignore", category=nosd.NosdWarning):
        nosd.solve(nosd.Hamiltonian.from_fcidump(path), WARM_UP_SIZE, steps=2)
    start, cpu_start = time.monotonic(), time.process_time()
    ham = nosd.Hamiltonian.from_fcidump(path)
    reading = time.monotonic() - start
    result = nosd.solve(ham, max_time=max_time)
    seconds = time.monotonic() - start
    steps = result.history[: -1 : 1 + len(result.history) // CURVE_POINTS]
    curve = [*((reading + x.seconds, x.energy) for x in steps), (seconds, result.energy)]
    return {
        "max_time": max_time,
        "seconds": round(seconds, 1),
        "cpu_seconds": round(time.process_time() - cpu_start, 1),
        "peak_gib": round(peak_gib(), 2),
        **{key: result.summary()[key] for key in ("energy", "n_dets", "spin_square", "choices")},
        "curve": [(round(t, 1), round(energy, 6)) for t, energy in curve],
    }


def arrangements(path, max_time):
    """Each arrangement of the irons' spins, as `nosd run --arrangement all` solves it."""
    start, cpu_start = time.monotonic(), time.process_time()
    results = nosd.solve_arrangements(nosd.Hamiltonian.from_fcidump(path), max_time=max_time)
    return {
        "max_time": max_time,
        "seconds": round(time.monotonic() - start, 1),
        "cpu_seconds": round(time.process_time() - cpu_start, 1),
        "centres": results[0].survey["centres"],
        "arrangements": table(results),
    }


def draw(run):
    figure, axes = panels(1)
    axes.plot(*zip(*run["curve"], strict=True), label="This package, on one core")
    for nodes in sorted({x.nodes for x in DMRG}):
        points = [(3600 * x.hours, x.energy) for x in DMRG if x.nodes == nodes]
        axes.plot(*zip(*points, strict=True), "o-", label=f"Published DMRG, on {nodes} nodes")
    for x in DMRG:
        place = {"xytext": (-6, -9), "textcoords": "offset points", "ha": "right", "size": 8}
        axes.annotate(f"M = {x.bond_dimension}", (3600 * x.hours, x.energy), **place)
    axes.set(title="[4Fe-4S] (54e, 36o)", xlabel="Wall time (s)", ylabel="Energy (Ha)")
    axes.set(xscale="log", ylim=(DMRG_EXTRAPOLATED, max(DMRG[0].energy, run["energy"]) + 0.015))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend()
    return figure


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path")
    parser.add_argument("--max-time", type=float, default=1800, metavar="SECONDS")
    parser.add_argument("--arrangements", action="store_true", help="solve each arrangement")
    args = parser.parse_args()
    if os.environ.get("OMP_NUM_THREADS") != "1":
        parser.error("The manual reports this run as one core's. Set OMP_NUM_THREADS=1.")
    if args.arrangements:
        save(RESULTS, "fe4s4_arrangements", arrangements(args.path, args.max_time))
        return
    run = measure(args.path, args.max_time)
    print(f"{run['energy']:.6f} Ha after {run['seconds']} s, with {run['n_dets']} determinants")
    save(RESULTS, "fe4s4", run, draw(run))


if __name__ == "__main__":
    main()
