"""Our runs on the [4Fe-4S] cluster, beside the published energies."""

from statistics import median

from experiments import fe4s4_published as published
from experiments.common import stored
from experiments.fe4s4 import gpu_name, stored_runs
from experiments.fe4s4_published import DMRG
from experiments.tables.text import fixed, paragraph, rounded, span, table

QUIET_SHARE = 0.75  # a run with less CPU time than this share of its cores' has not had them all


def duration(seconds):
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{rounded(seconds / length)} {unit}"
    return f"{rounded(seconds)} s"


def _count(number, noun):
    return f"{number} {noun}{'s' * (number != 1)}"


def _cost(x):
    return f"{duration(3600 * x.hours)} on {_count(x.nodes * x.cores, 'core')}"


def _our_cost(runs):
    seconds, cpu_seconds = (median(run[key] for run in runs) for key in ("seconds", "cpu_seconds"))
    if gpu := runs[0].get("gpu"):
        return f"{duration(seconds)} on one {gpu_name(gpu)}"
    cost = f"{duration(seconds)} on {_count(runs[0]['threads'], 'core')}"
    if cpu_seconds < QUIET_SHARE * seconds * runs[0]["threads"]:
        cost += f" ({duration(cpu_seconds)} of CPU time)"
    return cost


def _gap(run, energy):
    return f"{rounded(1e3 * abs(run['energy'] - energy))} mHa"


def _energy(value):
    return fixed(value, 4)


def _bound(value):
    return fixed(value, 5)


def _estimate(run):
    return f"{_energy(run['estimate'])} ± {run['uncertainty']:.4f}"


def _best(on_gpu):
    """The lowest run on that kind of device that chose its arrangement by itself, if any."""
    own = [x for x in stored_runs() if "arrangement" not in x["options"] and ("gpu" in x) == on_gpu]
    return min(own, key=lambda run: run["energy"], default=None)


def _flags(options, keys=("max_time", "accuracy", "arrangement", "seed")):
    flags = [f"--{x.replace('_', '-')} {options[x]:g}" for x in keys if options.get(x)]
    return " ".join(flags + [f"--device {x}" for x in [options.get("device")] if x])


def standing(run):
    """Sentences that place the run's final energy among the published ones."""
    passed = [x for x in DMRG if run["energy"] < x.energy]
    sentences = []
    if passed:
        sentences.append(
            f"The latter is {_gap(run, passed[-1].energy)} below published DMRG with bond "
            f"dimension {passed[-1].bond_dimension}, which took {_cost(passed[-1])}."
        )
    if len(passed) < len(DMRG):
        sentences.append(
            f"DMRG with bond dimension {DMRG[-1].bond_dimension} lies "
            f"{_gap(run, DMRG[-1].energy)} lower than ours, after {_cost(DMRG[-1])}."
        )
    return sentences


def headline():
    on_cpu, run = _best(on_gpu=False), _best(on_gpu=True)
    is_covered = abs(run["estimate"] - published.DMRG_EXTRAPOLATED) <= run["uncertainty"]
    side = "inside" if is_covered else "outside"
    return paragraph(
        "On the [[4Fe-4S] cluster](docs/performance.md#the-4fe-4s-cluster), with 54 electrons in",
        f"36 orbitals, it reaches the variational energy **{_bound(on_cpu['energy'])} Ha in",
        f"{_our_cost([on_cpu])}**, and **{_bound(run['energy'])} Ha in {_our_cost([run])}**.",
        *standing(run),
        f"We estimate the exact energy as {_estimate(run)} Ha. Extrapolated DMRG gives",
        f"{_energy(published.DMRG_EXTRAPOLATED)}, which lies {side} that error bar.",
    )


def reproduction():
    lines = [
        f"nosd run fe4s4 {_flags(_best(on_gpu)['options'])} --out runs/{name}"
        for name, on_gpu in (("cpu", False), ("gpu", True))
    ]
    if check := stored("fe4s4/state").get("check"):
        lines += [
            f"# A smaller state, of {_bound(check['energy'])} Ha, is stored. NumPy and PySCF alone "
            f"confirm it in {duration(check['seconds'])} on {_count(check['cores'], 'core')}:",
            "python experiments/check_singlet.py fe4s4 experiments/results/fe4s4/state.npz",
        ]
    return "\n".join(["```sh", *lines, "```"])


def ours():
    """A row for each choice of the options, over its seeds."""
    groups = {}
    for run in stored_runs():
        flags = _flags(run["options"], ("max_time", "accuracy", "arrangement"))
        groups.setdefault((flags, run["threads"]), []).append(run)
    rows = []
    for (flags, _), runs in groups.items():
        lowest = min(runs, key=lambda run: run["energy"])
        rows.append(
            [
                f"`{flags}`",
                f"{_our_cost(runs)} ({len(runs)})",
                ", ".join(sorted({str(run["arrangement"]) for run in runs})),
                span((run["n_dets"] for run in runs), str),
                span((run["energy"] for run in runs), _bound),
                "" if lowest["estimate"] is None else _estimate(lowest),
            ]
        )
    header = ["Options", "Time (seeds)", "Arrangement", "Determinants", "Bound", "Estimate"]
    return table(header, rows) if rows else ""


def state():
    kept = stored("fe4s4/state")
    if "check" not in kept:
        return ""
    return paragraph(
        "`experiments/results/fe4s4/state.npz` holds our best state of at most 5 MB, with",
        f"{kept['n_dets']} rounded determinants. The package finds",
        f"{fixed(kept['energy'], 7)} Ha for it, and the checker",
        f"{fixed(kept['check']['energy'], 7)}.",
    )
