"""Error against wall time: our defaults, the paper's setting, block2 and CCSD(T).

    python -m experiments.race

Each run has a process of its own, one after another, and is timed from the converged SCF on, after
a small warm-up that loads its libraries. Run it on a quiet machine.
"""

import argparse
import json
import multiprocessing
import statistics
import time
from pathlib import Path

import nosd_torch as nosd
from experiments.common import PAPER_SETTING, error_axes, panels, peak_gib, save
from experiments.dmrg import molecule, sweeps
from experiments.systems import CHEMICAL_ACCURACY, RESULTS, ccsd_t, mean_field, reference

# block2's bond dimensions.
SYSTEMS = {"H2O": [100, 100, 200, 300, 400], "N2": [150, 150, 250, 400, 500, 600, 700]}
PAPER_SECONDS = 20
SEEDED = ("nosd_torch", "with EIDOS", "our estimate", "block2")
ONLY_FOR = {"with EIDOS": ["H2O"]}


def ours(name, seed, **options):
    nosd.solve(nosd.Hamiltonian.from_pyscf(mean_field("H2O", "6-31g")), 12, steps=1, accuracy=1.0)
    mf, start = mean_field(name), time.monotonic()
    ham = nosd.Hamiltonian.from_pyscf(mf)
    before = time.monotonic() - start
    result = nosd.solve(ham, seed=seed, **options)
    curve = [(before + step.seconds, step.energy) for step in result.history[:-1]]
    return [*curve, (time.monotonic() - start, result.estimate or result.energy)]


def defaults(name, seed, **options):
    return ours(name, seed, target=reference(name)[0] + CHEMICAL_ACCURACY, max_time=3000, **options)


def eidos(name, seed):
    return defaults(name, seed, optimizer="eidos")


def estimate(name, seed):
    return ours(name, seed, accuracy=1e-3)[-1:]


def paper(name, seed):
    return ours(name, seed, n_dets=32, max_time=PAPER_SECONDS, **PAPER_SETTING)


def block2(name, seed):
    list(sweeps(molecule(mean_field("LiH", "sto-3g")), [(20, 1e-3, 1e-5)]))
    mf, curve, start = mean_field(name), [], time.monotonic()
    for energy, _ in sweeps(molecule(mf), [(m, 1e-3, 1e-5) for m in SYSTEMS[name]], seed):
        curve.append((time.monotonic() - start, energy))
        if energy - reference(name)[0] < CHEMICAL_ACCURACY:
            break
    return curve


def coupled_cluster(name, seed):
    mf, start = mean_field(name), time.monotonic()
    energy = ccsd_t(mf)
    return [(time.monotonic() - start, energy)]


PROGRAMS = {
    "nosd_torch": defaults,
    "with EIDOS": eidos,
    "our estimate": estimate,
    "paper's setting": paper,
    "block2": block2,
    "CCSD(T)": coupled_cluster,
}


def measure(program, name, seed):
    curve = [
        (round(t, 2), round(1e3 * (e - reference(name)[0]), 3))
        for t, e in PROGRAMS[program](name, seed)
    ]
    return {
        "seconds_and_mha": curve,
        "peak_gib": round(peak_gib(), 2),
    }


def draw(data):
    figure, row = panels(len(SYSTEMS))
    for axes, (name, programs) in zip(row, data.items(), strict=False):
        for program, runs in programs.items():
            for seed, run in enumerate(runs):
                seconds, errors = zip(*run["seconds_and_mha"], strict=True)
                if errors[-1] < 0:
                    axes.annotate(
                        "below exact ", (seconds[-1], -errors[-1]), ha="right", va="top", fontsize=8
                    )
                axes.plot(
                    seconds,
                    [abs(x) for x in errors],
                    f"C{list(PROGRAMS).index(program)}" + ("o-" if len(errors) < 12 else "-"),
                    markersize=4,
                    label=None if seed else program,
                )
            ends = [run["seconds_and_mha"][-1] for run in runs]
            print(
                f"{name:7} {program:16} median {statistics.median(t for t, _ in ends):7.1f} s, "
                f"{statistics.median(e for _, e in ends):8.2f} mHa, "
                f"{max(run['peak_gib'] for run in runs)} GiB"
            )
        axes.set_title({"H2O": "H₂O", "N2": "N₂, 2.118 bohr"}[name] + ", cc-pVDZ")
        error_axes(axes, "Wall time after the SCF (s)", "|Error| (mHa)")
        axes.get_legend().remove()
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--systems", nargs="*", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--seeds", type=int, default=3, help="for our runs and block2")
    parser.add_argument("--programs", nargs="*", choices=PROGRAMS, default=list(PROGRAMS))
    args, path = parser.parse_args(), Path(RESULTS, "race.json")
    data = json.loads(path.read_text()) if path.exists() else {}
    for name in args.systems:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            jobs = {x: range(args.seeds if x in SEEDED else 1) for x in args.programs}
            jobs = {x: seeds for x, seeds in jobs.items() if name in ONLY_FOR.get(x, SYSTEMS)}
            data[name] = data.get(name, {}) | {
                x: [pool.apply(measure, (x, name, seed)) for seed in seeds]
                for x, seeds in jobs.items()
            }
        save(RESULTS, "race", data)
    save(RESULTS, "race", data, draw(data))
