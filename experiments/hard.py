"""Strongly correlated systems, solved with no option but a target energy, against block2.

    python -m experiments.hard --fe2s2 PATH --cr2 PATH ...

docs/performance.md says where the FCIDUMP files are; each is measured only if its path is given.
--dimer-hc-tight takes the same file as --dimer-hc.
Each run has a process of its own, and is timed from the file or the converged SCF on, after a
warm-up. Preparing block2's orbitals is not timed.

Run it on a quiet machine. --systems, --programs and --seeds choose the runs that are measured
again; all others keep their stored results.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from pyscf import lib

import nosd_torch as nosd
from experiments import dmrg
from experiments.common import (
    benchmark_parser,
    in_own_process,
    panels,
    save,
    stored,
    with_run,
)
from experiments.systems import (
    CHEMICAL_ACCURACY,
    MN_SALEN,
    PENTACENE,
    PUBLISHED,
    RESULTS,
    mean_field,
)


class Case(NamedTuple):
    """A run stops within `tolerance` of the energy `reference`, or after `max_time`.

    block2 is given three times as long, and ends the sweep that it has begun.
    """

    title: str
    reference: float
    tolerance: float
    max_time: float
    dmrg_sweeps: list | None = None
    dmrg_problem: Callable = dmrg.as_given


# block2's sweeps, each with its bond dimension, noise and Davidson threshold.
CLUSTER = [
    (m, 1e-4, 1e-6)
    for m in (50, 50, 50, 100, 100, 200, 200, 200, 300, 300, 400, 400, 500, 500, 600, 600, 800)
]
NITROGEN = [(m, 1e-3, 1e-5) for m in (150, 150, 250, 400, 500, 600, 700, 800, 900, 1000)]
CHROMIUM = [(m, 1e-3, 1e-6) for m in (100, 100, 200, 200, 300, *range(400, 1100, 100))]
ACENE = [(m, 1e-4, 1e-6) for m in (50, 50, 100, 100, 200, 200, 300, 300)]
DIMER = [(m, 1e-4, 1e-6) for m in (*[50] * 4, *[100] * 4, *[200] * 4, 300, 300)]
LONG_DIMER = [*DIMER[:7], *((m, 1e-4, 1e-6) for m in (200, 200, 300, 300, *range(400, 1300, 100)))]
SYSTEMS = {
    "cr2": Case("Cr₂ (24e, 30o)", -2086.411, 0.0, 200, CHROMIUM, dmrg.chromium_dimer),
    # The reference is by DMRG: Li and Chan (2017).
    "fe2s2": Case("[2Fe-2S] (30e, 20o)", -116.6056091, CHEMICAL_ACCURACY, 100, CLUSTER),
    # The reference is by extrapolated DMRG: Zhai et al., J. Phys. Chem. A (2023).
    "dimer_hc": Case("Iron dimer HC (48e, 36o)", -4733.93989, 5e-3, 200, DIMER, dmrg.open_shells),
    "dimer_hc_tight": Case(
        "Iron dimer HC, to 1.6 mHa", -4733.93989, 1.6e-3, 600, LONG_DIMER, dmrg.open_shells
    ),
    "N2-3.6": Case("N₂ at 3.6 bohr", PUBLISHED["N2-3.6"], CHEMICAL_ACCURACY, 200, NITROGEN),
    "N2-4.2": Case("N₂ at 4.2 bohr", PUBLISHED["N2-4.2"], CHEMICAL_ACCURACY, 200, NITROGEN),
    "mn_salen": Case("oxo-Mn(salen) (28e, 22o)", MN_SALEN[0], 1.9e-3, 200, CLUSTER, dmrg.reordered),
    "pentacene": Case(
        "Pentacene (22e, 22o)",
        PENTACENE[0],
        CHEMICAL_ACCURACY,
        60,
        ACENE,
        dmrg.in_localised_orbitals,
    ),
    # The exact energy is unknown, so this is a target only. Lower energies are known.
    "impurity": Case("Anderson model (32e, 32o)", -62.2594, 0.0, 200),
    # The references are exact, and the tolerance is 0.1 % of them.
    "hubbard-16": Case("Hubbard model, 16 electrons", -13.621855, 13.6e-3, 600),
    "hubbard-14": Case("Hubbard model, 14 electrons", -15.74459, 15.7e-3, 600),
}
FROM_FILES = ("cr2", "fe2s2", "dimer_hc", "dimer_hc_tight", "mn_salen", "pentacene", "impurity")
HUBBARD_ELECTRONS = {"hubbard-16": 16, "hubbard-14": 14}


def _cost(cpu_start, threads):
    return {"cpu_seconds": round(time.process_time() - cpu_start, 1), "threads": threads}


def ours(name, path, seed):
    """Return pairs of seconds and energy, and further facts to store."""
    case = SYSTEMS[name]
    warm_up = nosd.Hamiltonian.from_pyscf(mean_field("H2O", "6-31g"))
    nosd.solve(warm_up, 12, steps=1, symmetry="auto,spin")
    mf = mean_field(name) if name in PUBLISHED else None
    start, cpu_start = time.monotonic(), time.process_time()
    if name in HUBBARD_ELECTRONS:
        ham = nosd.Hamiltonian.hubbard((4, 4), 4.0, n_electrons=HUBBARD_ELECTRONS[name])
    elif name in FROM_FILES:
        ham = nosd.Hamiltonian.from_fcidump(path)
    else:
        ham = nosd.Hamiltonian.from_pyscf(mf)
    before = time.monotonic() - start
    target = case.reference + case.tolerance
    result = nosd.solve(ham, seed=seed, target=target, max_time=case.max_time)
    seconds, cost = time.monotonic() - start, _cost(cpu_start, torch.get_num_threads())
    curve = [(before + step.seconds, step.energy) for step in result.history[:-1:4]]
    facts = {key: result.summary()[key] for key in ("n_dets", "sector", "spin_square", "choices")}
    return [*curve, (seconds, result.energy)], facts | cost


def block2(name, path, seed):
    case = SYSTEMS[name]
    list(dmrg.sweeps(dmrg.molecule(mean_field("LiH", "sto-3g")), [(20, 1e-3, 1e-5)]))
    problem = dmrg.molecule(mean_field(name)) if name in PUBLISHED else case.dmrg_problem(path)
    curve = []
    start, cpu_start = time.monotonic(), time.process_time()
    for energy, _ in dmrg.sweeps(problem, case.dmrg_sweeps, seed):
        curve.append((time.monotonic() - start, energy))
        if energy < case.reference + case.tolerance or curve[-1][0] > 3 * case.max_time:
            break
    return curve, _cost(cpu_start, lib.num_threads())


PROGRAMS = {"nosd_torch": ours, "block2": block2}


def measure(program, name, path, seed):
    curve, facts = PROGRAMS[program](name, path, seed)
    curve = [(round(t, 1), round(1e3 * (e - SYSTEMS[name].reference), 2)) for t, e in curve]
    print(f"{name}, {program}, seed {seed}: {curve[-1][0]} s, {curve[-1][1]} mHa", flush=True)
    return {"seed": seed, "seconds_and_mha": curve, **facts}


def draw(data):
    compared = {name: data[name] for name in SYSTEMS if "block2" in data.get(name, {})}
    figure, grid = panels(4, rows=2)
    for axes, (name, programs) in zip(grid.flat, compared.items(), strict=False):
        for colour, program in enumerate(PROGRAMS):
            runs = programs.get(program, [])
            for run in runs:
                seconds, errors = zip(*run["seconds_and_mha"], strict=True)
                axes.plot(
                    seconds,
                    [x - 1e3 * SYSTEMS[name].tolerance for x in errors],
                    f"C{colour}",
                    label=program if run is runs[0] else None,
                )
        axes.set(title=SYSTEMS[name].title, xlabel="Wall time (s)", xscale="log", xlim=(1, 2000))
        axes.set(ylabel="Energy above the target (mHa)", ylim=(0, 300))
        axes.set_yscale("symlog", linthresh=1)
        axes.legend()
    for axes in grid.flat[len(compared) :]:
        axes.remove()
    return figure


def main():
    parser = benchmark_parser(__doc__, [name for name in SYSTEMS if name not in FROM_FILES])
    for name in FROM_FILES:
        parser.add_argument("--" + name.replace("_", "-"), metavar="PATH")
    parser.add_argument("--programs", nargs="*", choices=PROGRAMS, default=list(PROGRAMS))
    args = parser.parse_args()
    for name, case in SYSTEMS.items():
        path = vars(args).get(name)
        if path is None and name not in args.systems:
            continue
        for program in args.programs:
            if program == "block2" and case.dmrg_sweeps is None:
                continue
            for seed in args.seeds:
                run = in_own_process(measure, program, name, path, seed)
                data = stored("hard")
                programs = data.setdefault(name, {})
                programs[program] = with_run(programs.get(program, []), run)
                save(RESULTS, "hard", data)
    data = stored("hard")
    save(RESULTS, "hard", data, draw(data))


if __name__ == "__main__":
    main()
