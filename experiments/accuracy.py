"""Is the bar honest? Runs with --accuracy 1e-3 and nothing else, against near-exact energies.

    python -m experiments.accuracy [--max-time 300] [--systems ...]

None of these systems served to calibrate the bar.
"""

import argparse
import json
import statistics
import time

import nosd_torch as nosd
from experiments.common import panels, save
from experiments.systems import FROZEN, PUBLISHED, RESULTS, hamiltonian, reference

HEAT = [name for name in FROZEN if name.endswith("/fc")]
SYSTEMS = [*HEAT, *PUBLISHED, "H2O/tz"]


def measure(name, seed, max_time):
    ham, (exact, allowance) = hamiltonian(name), reference(name)
    begun = time.monotonic()
    result = nosd.solve(ham, accuracy=1e-3, seed=seed, max_time=max_time)
    return {
        "error": round(1e3 * (result.estimate - exact), 3),
        "bar": round(1e3 * result.uncertainty, 3),
        "allowance": 1e3 * allowance,
        "bound": round(1e3 * (result.energy - exact), 2),
        "n_dets": result.state.n_dets,
        "seconds": round(time.monotonic() - begun, 1),
        "max_time": max_time,
        "stopped_by": result.stopped_by,
        "points": [
            [
                x.n_dets,
                round(1e3 * (x.energy - exact), 3),
                round(1e3 * x.second_order, 3),
                round(x.unpaired, 2),
            ]
            for x in result.points[0]
        ],
    }


def summarise(data):
    ratios = [(abs(x["error"]) - x["allowance"]) / x["bar"] for runs in data.values() for x in runs]
    heat = [abs(x["error"]) for name in HEAT for x in data.get(name, [])]
    print(f"{sum(x <= 1 for x in ratios)} of {len(ratios)} inside; worst {max(ratios):.2f} bars")
    print(f"Mean error on the HEAT set: {statistics.mean(heat or [0]):.2f} mHa")
    figure, axes = panels(1)
    for k, runs in enumerate(data.values()):
        for seed, x in enumerate(runs):
            colour = "C0" if x["stopped_by"] == "accuracy" else "C1"
            axes.errorbar(
                k + (seed - 1) / 5, x["error"], x["bar"], fmt="o", color=colour, markersize=3
            )
    axes.axhline(0, color="k", linewidth=0.8)
    axes.set_xticks(range(len(data)), list(data), rotation=60)
    axes.set(
        ylabel="Estimate less reference (mHa)",
        title="Stopped by accuracy (blue) or by time (orange)",
    )
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--systems", nargs="*", choices=SYSTEMS, default=SYSTEMS)
    parser.add_argument("--max-time", type=float, default=300, help="for each run")
    parser.add_argument("--seeds", type=int, default=3)
    args, path = parser.parse_args(), RESULTS / "accuracy.json"
    data = json.loads(path.read_text()) if path.exists() else {}
    nosd.solve(hamiltonian("H2O"), 4, accuracy=1.0)  # loads the kernels
    for name in args.systems:
        data[name] = [measure(name, seed, args.max_time) for seed in range(args.seeds)]
        for run in data[name]:
            print(name, run, flush=True)
        save(RESULTS, "accuracy", data)
    save(RESULTS, "accuracy", data, summarise(data))
