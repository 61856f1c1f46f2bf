"""Times to a given accuracy, beside those of other programs."""

from statistics import median

from experiments import hard
from experiments.common import stored
from experiments.systems import ANDERSON_BOUND, CHEMICAL_ACCURACY, TITLES
from experiments.tables.text import fixed, listing, paragraph, rounded, span, stacked, table

TIMING_NOISE = 4 / 3  # two times within this ratio count as equal
NOT_RUN = "not run"


def seconds(runs):
    return median(run["seconds_and_mha"][-1][0] for run in runs)


def final_error(runs):
    return median(run["seconds_and_mha"][-1][1] for run in runs)


def shortfall(runs, tolerance):
    """By how many mHa the runs missed a tolerance in hartree. It is zero if they met it."""
    return max(0.0, round(final_error(runs) - 1e3 * tolerance, 2))


def time_to(runs, tolerance=CHEMICAL_ACCURACY):
    if not runs:
        return NOT_RUN
    time = f"{rounded(seconds(runs))} s"
    missing = shortfall(runs, tolerance)
    return (
        f"{rounded(missing, 1 if missing < 1 else 2)} mHa short after {time}" if missing else time
    )


def time_and_seeds(runs, tolerance):
    return f"{time_to(runs, tolerance)} ({len(runs)})" if runs else NOT_RUN


def error_and_time(runs, decimals=2):
    return f"{fixed(final_error(runs), decimals)} mHa in {rounded(seconds(runs))} s"


def verdict(times, peer):
    """Say who is quicker, from our time and the peer's for each system."""
    groups = {}
    for title, (ours, theirs) in times.items():
        if ours * TIMING_NOISE < theirs:
            finding = "this package is quicker"
        elif theirs * TIMING_NOISE < ours:
            finding = f"{peer} is quicker"
        else:
            finding = "the two are level, within the scatter of the times"
        groups.setdefault(finding, []).append(title)
    return " ".join(f"For {listing(titles)}, {finding}." for finding, titles in groups.items())


def selected_ci_verdict():
    race = stored("race")
    times = {
        TITLES[name]: (seconds(race[name]["our estimate"]), runs[-1]["seconds"])
        for name, runs in stored("selected_ci").items()
    }
    return verdict(times, "PyCI")


def headline():
    rows = []
    for name in ("fe2s2", "dimer_hc", "cr2", "mn_salen", "pentacene", "N2-4.2"):
        case = hard.SYSTEMS[name]
        times = [time_to(stored("hard")[name][x], case.tolerance) for x in hard.PROGRAMS]
        target = "chemical accuracy"
        if case.tolerance != CHEMICAL_ACCURACY:
            target = f"{fixed(case.reference + case.tolerance, 4)} Ha"
        rows.append([case.title, target, *times])
    for name, programs in stored("race").items():
        times = [time_to(programs[x]) for x in hard.PROGRAMS]
        rows.append([f"{TITLES[name]}, cc-pVDZ", "chemical accuracy", *times])
    estimates = [f"{time_to(x['our estimate'])} for {TITLES[k]}" for k, x in stored("race").items()]
    return stacked(
        table(["System", "Target", "This package", "DMRG (block2)"], rows),
        paragraph(
            f"A run with `--accuracy 1e-3` stops by itself, after {listing(estimates)}.",
            "Selected CI (PyCI) also gives such an estimate.",
            selected_ci_verdict(),
        ),
    )


def race():
    data = stored("race")

    def row(label, cell):
        return [label, *(cell(programs) for programs in data.values())]

    def memory(programs):
        ours, theirs = (max(run["peak_gib"] for run in programs[x]) for x in hard.PROGRAMS)
        return f"{ours:.2f} ({theirs:.2f})"

    selected = [stored("selected_ci")[name][-1] for name in data]
    rows = [
        row("Our variational energy", lambda x: time_to(x["nosd_torch"])),
        row("The same, with `--optimizer eidos`", lambda x: time_to(x.get("with EIDOS"))),
        row("DMRG (block2)", lambda x: time_to(x["block2"])),
        row("Our estimate, with `--accuracy 1e-3`", lambda x: error_and_time(x["our estimate"])),
        [
            "PyCI's estimate",
            *(f"{fixed(x['error'], 2)} mHa in {rounded(x['seconds'])} s" for x in selected),
        ],
        row("CCSD(T)", lambda x: error_and_time(x["CCSD(T)"])),
        row("The paper's setting", lambda x: error_and_time(x["paper's setting"], 0)),
        row("Our peak memory (block2's), in GiB", memory),
    ]
    overshoot = [f"{final_error(x['block2']):.2f}" for x in data.values()]
    return stacked(
        table(["cc-pVDZ, all electrons", *(TITLES[name] for name in data)], rows),
        paragraph(
            f"block2's last sweep overshoots, to {listing(overshoot)} mHa, so a schedule fitted to",
            "the answer could save some time. PyCI's variational errors are",
            f"{listing([rounded(x['bound']) for x in selected])} mHa.",
        ),
    )


def strong_correlation():
    data = stored("hard")
    rows = []
    for name, case in hard.SYSTEMS.items():
        if not (ours := data.get(name, {}).get("nosd_torch")):
            continue
        rows.append(
            [
                case.title,
                fixed(case.reference + case.tolerance, 4),
                time_and_seeds(ours, case.tolerance),
                span([run["n_dets"] for run in ours], str),
                time_and_seeds(data[name].get("block2"), case.tolerance),
            ]
        )
    spin = max(abs(run["spin_square"]) for x in data.values() for run in x.get("nosd_torch", []))
    return stacked(
        table(["System", "Target energy", "Our time", "Determinants", "DMRG (block2)"], rows),
        rf"The largest $\langle S^2 \rangle$ among our final states is {spin:.4f}.",
    )


def impurity():
    data = stored("impurity")
    if data["energy"] > ANDERSON_BOUND:
        finding = "**DMRG's bound is the better one**"
    else:
        finding = "DMRG's bound is higher"
    return paragraph(
        "In 240 s, `python -m experiments.impurity PATH` takes the Anderson model to",
        f"{fixed(data['energy'], 6)} Ha, with {data['n_dets']} determinants. {finding}:",
        f"`QuantumBFS/quantum.harness` has {fixed(ANDERSON_BOUND, 6)}, with bond dimension 1500.",
    )


def sizes():
    data = stored("sizes").values()
    moments = list(next(iter(data))["default"])
    ratios = [
        runs["default"][moment][2] / min(run[moment][2] for run in runs["fixed"] if moment in run)
        for runs in data
        for moment in moments
    ]
    return paragraph(
        f"After {listing(moments)} s, the growing run's error is {span(ratios)} times that of the",
        "fixed size that is best at that moment.",
    )
