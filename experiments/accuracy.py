"""Does the error bar cover the true error? Runs with accuracy=1e-3, against near-exact energies.

    python -m experiments.accuracy

The test is blind only for the systems in `BLIND`. The others are among those that calibrate the
error bar. --systems and --seeds choose the runs that are measured again; all others keep their
stored results. Errors are stored in mHa.
"""

import time

import nosd_torch as nosd
from experiments.common import benchmark_parser, panels, save, stored, with_run
from experiments.systems import FROZEN, PUBLISHED, RESULTS, TITLES, hamiltonian, reference

HEAT = [name for name in FROZEN if name.endswith("/fc")]
SYSTEMS = [*HEAT, *PUBLISHED, "H2O/tz"]
BLIND = ["F2/fc", "O2/fc", "OH/fc", "C2H2/fc", "CO2/fc"]


def measure(name, seed, max_time):
    ham = hamiltonian(name)
    exact, allowance = reference(name)  # the allowance is the reference's own uncertainty
    begun = time.monotonic()
    result = nosd.solve(ham, accuracy=1e-3, seed=seed, max_time=max_time)
    return {
        "seed": seed,
        "error": round(1e3 * (result.estimate - exact), 3),
        "error_bar": round(1e3 * result.uncertainty, 3),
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


def draw(data):
    figure, axes = panels(1)
    figure.set_figheight(5)
    for place, runs in enumerate(data.values()):
        for k, run in enumerate(runs):
            axes.errorbar(
                place + 0.6 * ((k + 0.5) / len(runs) - 0.5),
                run["error"],
                run["error_bar"],
                fmt="o",
                color="C0" if run["stopped_by"] == "accuracy" else "C1",
                markersize=3,
            )
    axes.axhline(0, color="k", linewidth=0.8)
    labels = [TITLES[name] for name in data]
    axes.set_xticks(range(len(data)), labels, rotation=50, ha="right", rotation_mode="anchor")
    axes.set(
        ylabel="Estimate minus reference (mHa)",
        title="Stopped by accuracy (blue) or by time (orange)",
    )
    return figure


def main():
    parser = benchmark_parser(__doc__, SYSTEMS)
    parser.add_argument("--max-time", type=float, default=60, help="seconds for each run")
    args = parser.parse_args()
    data = stored("accuracy")
    if args.systems:
        nosd.solve(hamiltonian("H2O"), 4, accuracy=1.0)  # loads the kernels
    for name in args.systems:
        for seed in args.seeds:
            run = measure(name, seed, args.max_time)
            print(name, run, flush=True)
            data[name] = with_run(data.get(name, []), run)
            save(RESULTS, "accuracy", data)
    save(RESULTS, "accuracy", data, draw(data))


if __name__ == "__main__":
    main()
