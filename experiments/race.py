"""Error against wall time: our defaults, the paper's setting, block2 and CCSD(T).

    python -m experiments.race

Each run has a process of its own, and is timed from the converged SCF on, after a small warm-up
that loads its libraries. Run it on a quiet machine. --systems, --programs and --seeds choose the
runs that are measured again; all others keep their stored results.
"""

import time

import nosd_torch as nosd
from experiments.common import (
    PAPER_SETTING,
    benchmark_parser,
    error_axes,
    in_own_process,
    panels,
    peak_gib,
    save,
    stored,
    with_run,
)
from experiments.dmrg import molecule, sweeps
from experiments.systems import CHEMICAL_ACCURACY, RESULTS, ccsd_t, mean_field, reference

# block2's bond dimensions.
SYSTEMS = {"H2O": [100, 100, 200, 300, 400], "N2": [150, 150, 250, 400, 500, 600, 700]}
PAPER_SECONDS = 20
MOST_MARKERS = 12  # a curve of more points is drawn as a plain line
ONE_SEED = ("paper's setting", "CCSD(T)")
ONLY_FOR = {"with EIDOS": ["H2O"]}


def ours(name, seed, **options):
    """Like each program below, return pairs of seconds and energy, and further facts to store."""
    nosd.solve(nosd.Hamiltonian.from_pyscf(mean_field("H2O", "6-31g")), 12, steps=1, accuracy=1.0)
    mf = mean_field(name)
    start = time.monotonic()
    ham = nosd.Hamiltonian.from_pyscf(mf)
    before = time.monotonic() - start
    result = nosd.solve(ham, seed=seed, **options)
    curve = [(before + step.seconds, step.energy) for step in result.history[:-1]]
    curve.append((time.monotonic() - start, result.estimate or result.energy))
    return curve, {"n_dets": result.state.n_dets}


def defaults(name, seed, **options):
    return ours(name, seed, target=reference(name)[0] + CHEMICAL_ACCURACY, max_time=3000, **options)


def eidos(name, seed):
    return defaults(name, seed, optimizer="eidos")


def estimate(name, seed):
    curve, facts = ours(name, seed, accuracy=1e-3)
    return curve[-1:], facts


def paper(name, seed):
    return ours(name, seed, n_dets=32, max_time=PAPER_SECONDS, **PAPER_SETTING)


def block2(name, seed):
    list(sweeps(molecule(mean_field("LiH", "sto-3g")), [(20, 1e-3, 1e-5)]))
    mf = mean_field(name)
    curve = []
    start = time.monotonic()
    for energy, _ in sweeps(molecule(mf), [(m, 1e-3, 1e-5) for m in SYSTEMS[name]], seed):
        curve.append((time.monotonic() - start, energy))
        if energy - reference(name)[0] < CHEMICAL_ACCURACY:
            break
    return curve, {}


def coupled_cluster(name, seed):
    mf = mean_field(name)
    start = time.monotonic()
    energy = ccsd_t(mf)
    return [(time.monotonic() - start, energy)], {}


PROGRAMS = {
    "nosd_torch": defaults,
    "with EIDOS": eidos,
    "our estimate": estimate,
    "paper's setting": paper,
    "block2": block2,
    "CCSD(T)": coupled_cluster,
}


def measure(program, name, seed):
    curve, facts = PROGRAMS[program](name, seed)
    curve = [(round(t, 2), round(1e3 * (e - reference(name)[0]), 3)) for t, e in curve]
    print(f"{name}, {program}, seed {seed}: {curve[-1][0]} s, {curve[-1][1]} mHa", flush=True)
    return {"seed": seed, "seconds_and_mha": curve, "peak_gib": round(peak_gib(), 2), **facts}


def draw(data):
    figure, row = panels(len(SYSTEMS))
    for axes, (name, programs) in zip(row, data.items(), strict=False):
        for program, runs in programs.items():
            for run in runs:
                seconds, errors = zip(*run["seconds_and_mha"], strict=True)
                if errors[-1] < 0:
                    axes.annotate(
                        "below exact ", (seconds[-1], -errors[-1]), ha="right", va="top", fontsize=8
                    )
                axes.plot(
                    seconds,
                    [abs(x) for x in errors],
                    color=f"C{list(PROGRAMS).index(program)}",
                    marker="o" if len(errors) < MOST_MARKERS else None,
                    markersize=4,
                    label=program if run is runs[0] else None,
                )
        axes.set_title({"H2O": "H₂O", "N2": "N₂, 2.118 bohr"}[name] + ", cc-pVDZ")
        error_axes(axes, "Wall time after the SCF (s)", "|Error| (mHa)")
        axes.get_legend().remove()
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def main():
    parser = benchmark_parser(__doc__, SYSTEMS)
    parser.add_argument("--programs", nargs="*", choices=PROGRAMS, default=list(PROGRAMS))
    args = parser.parse_args()
    data = stored("race")
    for name in args.systems:
        programs = data.setdefault(name, {})
        for program in args.programs:
            if name not in ONLY_FOR.get(program, SYSTEMS):
                continue
            for seed in [0] if program in ONE_SEED else args.seeds:
                run = in_own_process(measure, program, name, seed)
                programs[program] = with_run(programs.get(program, []), run)
                save(RESULTS, "race", data)
    save(RESULTS, "race", data, draw(data))


if __name__ == "__main__":
    main()
