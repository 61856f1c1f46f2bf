"""Times to a given accuracy, beside those of other programs."""

from statistics import median

from experiments import hard
from experiments.common import stored
from experiments.systems import ANDERSON_BOUND, CHEMICAL_ACCURACY, TITLES
from experiments.tables.text import fixed, listing, paragraph, rounded, span, stacked, table

TIMING_NOISE = 4 / 3  # two times within this ratio count as equal
NOT_RUN = "not run"

# An upper bound on the energy of the Anderson model; `impurity` names its source.
TRACKER_BOUND = -62.256682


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


def error_and_time(runs):
    return f"{fixed(final_error(runs), 2)} mHa in {rounded(seconds(runs))} s"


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


def dmrg_verdict():
    def effective(runs, tolerance):
        return float("inf") if shortfall(runs, tolerance) else seconds(runs)

    cases = [(TITLES[name], x, CHEMICAL_ACCURACY) for name, x in stored("race").items()]
    for name, programs in stored("hard").items():
        cases.append((hard.SYSTEMS[name].title, programs, hard.SYSTEMS[name].tolerance))
    times = {
        title: [effective(programs[x], tolerance) for x in ("nosd_torch", "block2")]
        for title, programs, tolerance in cases
        if "block2" in programs
    }
    return verdict(times, "DMRG")


def selected_ci_verdict():
    race = stored("race")
    times = {
        TITLES[name]: (seconds(race[name]["our estimate"]), runs[-1]["seconds"])
        for name, runs in stored("selected_ci").items()
    }
    return verdict(times, "PyCI")


def headline():
    rows = []
    for name in ("fe4s4", "fe2s2", "cr2", "mn_salen", "pentacene", "N2-4.2"):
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

    def memory(runs):
        return f"{max(run['peak_gib'] for run in runs):.2f} GiB"

    def paper(programs):
        runs = programs["paper's setting"]
        return f"{rounded(final_error(runs))} mHa after {rounded(seconds(runs))} s"

    rows = [
        row("Our variational energy", lambda x: time_to(x["nosd_torch"])),
        row("The same, with `--optimizer eidos`", lambda x: time_to(x.get("with EIDOS"))),
        row("Our estimate, with `--accuracy 1e-3`", lambda x: time_to(x["our estimate"])),
        row("DMRG (block2)", lambda x: time_to(x["block2"])),
        row("Error with the paper's setting", paper),
        row("Error of CCSD(T)", lambda x: error_and_time(x["CCSD(T)"])),
        row("Our peak memory", lambda x: memory(x["nosd_torch"])),
        row("block2's peak memory", lambda x: memory(x["block2"])),
    ]
    overshoot = [f"{final_error(x['block2']):.2f} mHa for {TITLES[k]}" for k, x in data.items()]
    return stacked(
        table(["cc-pVDZ, all electrons", *(TITLES[name] for name in data)], rows),
        paragraph(
            "block2 is timed to the end of the first sweep that is chemically accurate. That sweep",
            f"overshoots, to {listing(overshoot)}, so a schedule fitted to the answer could save",
            "some of its time.",
        ),
    )


def selected_ci():
    rows = []
    for name, runs in stored("selected_ci").items():
        ours = stored("race")[name]["our estimate"]
        theirs = runs[-1]
        rows.append(
            [
                TITLES[name],
                error_and_time(ours),
                f"{fixed(theirs['error'], 2)} mHa in {rounded(theirs['seconds'])} s",
                f"{rounded(theirs['bound'])} mHa, with {theirs['n_dets']} determinants",
            ]
        )
    header = ["System", "Error of our estimate", "Error of PyCI's", "PyCI's variational error"]
    return stacked(table(header, rows), paragraph(selected_ci_verdict()))


def strong_correlation():
    data = stored("hard")
    rows = []
    for name, case in hard.SYSTEMS.items():
        ours = data[name]["nosd_torch"]
        rows.append(
            [
                case.title,
                fixed(case.reference + case.tolerance, 4),
                time_and_seeds(ours, case.tolerance),
                span([run["n_dets"] for run in ours], str),
                time_and_seeds(data[name].get("block2"), case.tolerance),
            ]
        )
    spin = max(abs(run["spin_square"]) for x in data.values() for run in x["nosd_torch"])
    return stacked(
        table(["System", "Target energy", "Our time", "Determinants", "DMRG (block2)"], rows),
        rf"The largest $\langle S^2 \rangle$ among our final states is {spin:.4f}.",
    )


def impurity():
    data = stored("impurity")
    ours = data["energy"]
    rows = [
        (
            TRACKER_BOUND,
            "The best entry of the Quantum Advantage Tracker in November 2025 (quoted)",
        ),
        (ours, f"This package, with {data['n_dets']} determinants"),
        (
            ANDERSON_BOUND,
            "DMRG by block2 with bond dimension 1500 (quoted from the GitHub repository "
            "`QuantumBFS/quantum.harness`)",
        ),
    ]
    gap = rounded(1e3 * abs(ours - ANDERSON_BOUND), 1)
    if ours > ANDERSON_BOUND:
        finding = f"**block2's bound is the better one**: it lies {gap} mHa below ours."
    else:
        finding = f"Our bound lies {gap} mHa below block2's."
    rows = [(fixed(energy, 6), source) for energy, source in sorted(rows)]
    return stacked(table(["Upper bound (Ha)", "Method"], rows), finding)


def against_dmrg():
    return paragraph(
        "The benchmarks above compare the time to a variational energy with DMRG's.", dmrg_verdict()
    )


def sizes():
    data = stored("sizes")
    moments = list(next(iter(data.values()))["default"])
    rows = []
    for name, runs in data.items():
        cells = []
        for moment in moments:
            best = min(run[moment][2] for run in runs["fixed"] if moment in run)
            cells.append(f"{runs['default'][moment][2]:.1f} ({best:.1f})")
        rows.append([TITLES[name], *cells])
    return table(["System", *(f"After {moment} s" for moment in moments)], rows)
