"""Strong correlation with no flag but the target, against block2.

    python -m experiments.hard --fe2s2 PATH --mn-salen PATH --impurity PATH

docs/performance.md says where the three FCIDUMP files are. Each run has a process of its own, and
is timed from the file or the converged SCF on, after a warm-up. Run it on a quiet machine.
"""

import argparse
import json
import multiprocessing
import statistics
import time

import nosd_torch as nosd
from experiments.common import error_axes, panels, save
from experiments.dmrg import active_space, molecule, sweeps
from experiments.systems import CHEMICAL_ACCURACY, MN_SALEN, PUBLISHED, RESULTS, mean_field

CLUSTER = [
    (m, 1e-4, 1e-6)
    for m in (50, 50, 50, 100, 100, 200, 200, 200, 300, 300, 400, 400, 500, 500, 600, 600, 800)
]
NITROGEN = [(m, 1e-3, 1e-5) for m in (150, 150, 250, 400, 500, 600, 700, 800, 900, 1000)]
# The reference energy, the error at which a run stops, block2's sweeps, and our time limit.
SYSTEMS = {
    "fe2s2": (-116.6056091, CHEMICAL_ACCURACY, CLUSTER, 100),  # DMRG: Li and Chan (2017)
    "N2-3.6": (PUBLISHED["N2-3.6"], CHEMICAL_ACCURACY, NITROGEN, 200),
    "N2-4.2": (PUBLISHED["N2-4.2"], CHEMICAL_ACCURACY, NITROGEN, 200),
    "mn_salen": (MN_SALEN[0], 1.9e-3, CLUSTER, 70),
    "impurity": (-62.2594, 0.0, None, 200),  # no reference is known: this is a bound of ours
    "hubbard-16": (-13.621855, 13.6e-3, None, 600),  # exact, and 0.1 % of it
    "hubbard-14": (-15.74459, 15.7e-3, None, 600),
}


def ours(name, path, seed):
    warm = nosd.Hamiltonian.from_pyscf(mean_field("H2O", "6-31g"))
    nosd.solve(warm, 12, steps=1, symmetry="auto,spin")
    mf, start = name.startswith("N2") and mean_field(name), time.monotonic()
    if name.startswith("hubbard"):
        ham = nosd.Hamiltonian.hubbard((4, 4), 4.0, n_electrons=int(name[-2:]))
    else:
        ham = nosd.Hamiltonian.from_pyscf(mf) if mf else nosd.Hamiltonian.from_fcidump(path)
    before, (exact, error, _, limit) = time.monotonic() - start, SYSTEMS[name]
    result = nosd.solve(ham, seed=seed, target=exact + error, max_time=limit)
    curve = [(before + step.seconds, step.energy) for step in result.history[:-1:4]]
    facts = {key: result.summary()[key] for key in ("n_dets", "sector", "spin_square", "choices")}
    return [*curve, (time.monotonic() - start, result.energy)], facts


def block2(name, path, seed):
    list(sweeps(molecule(mean_field("LiH", "sto-3g")), [(20, 1e-3, 1e-5)]))
    mf, start, curve = not path and mean_field(name), time.monotonic(), []
    exact, error, schedule, _ = SYSTEMS[name]
    for energy, _ in sweeps(
        molecule(mf) if mf else active_space(path, name == "fe2s2"), schedule, seed
    ):
        curve.append((time.monotonic() - start, energy))
        if energy < exact + error:
            break
    return curve, {}


def measure(program, name, path, seed):
    curve, facts = program(name, path, seed)
    curve = [(round(t, 1), round(1e3 * (e - SYSTEMS[name][0]), 2)) for t, e in curve]
    print(name, program.__name__, seed, curve[-1], facts, flush=True)
    return {"seconds_and_mha": curve, **facts}


def draw(data):
    raced = {name: programs for name, programs in data.items() if "block2" in programs}
    figure, row = panels(max(2, len(raced)))
    for axes, (name, programs) in zip(row, raced.items(), strict=False):
        for colour, (program, runs) in enumerate(programs.items()):
            for seed, run in enumerate(runs):
                axes.plot(
                    *zip(*run["seconds_and_mha"], strict=True),
                    f"C{colour}",
                    label=None if seed else program,
                )
        error_axes(axes, "Wall time (s)")
        axes.set(title=name, ylim=(1, 300), xlim=(1, 300))
    for name, programs in data.items():
        for program, runs in programs.items():
            ends = zip(*(run["seconds_and_mha"][-1] for run in runs), strict=True)
            print(name, program, "median {} s, {} mHa".format(*map(statistics.median, ends)))
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    files = ("fe2s2", "mn_salen", "impurity")
    for name in files:
        parser.add_argument("--" + name.replace("_", "-"), metavar="PATH")
    built = [name for name in SYSTEMS if name not in files]
    parser.add_argument("--systems", nargs="*", choices=built, default=built)
    parser.add_argument("--seeds", type=int, default=3)
    args, stored = vars(parser.parse_args()), RESULTS / "hard.json"
    data = json.loads(stored.read_text()) if stored.exists() else {}
    for name in [x for x in SYSTEMS if args.get(x) or x in args["systems"]]:
        programs = {"nosd_torch": ours} | ({"block2": block2} if SYSTEMS[name][2] else {})
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            data[name] = {
                label: [
                    pool.apply(measure, (program, name, args.get(name), seed))
                    for seed in range(args["seeds"])
                ]
                for label, program in programs.items()
            }
        save(RESULTS, "hard", data)
    save(RESULTS, "hard", data, draw(data))
