"""Metal clusters, beside an older commit and beside known energies."""

from statistics import median

from experiments.clusters import BASELINE_COMMIT, SYSTEMS
from experiments.common import stored
from experiments.tables.text import fixed, rounded, span, table


def _runs(task):
    found = stored("clusters").get(task, {})
    return {name: found[name] for name in SYSTEMS if name in found}


def _spread(runs, key):
    return span(run[key] for run in runs)


def share_of_time(runs, baseline, key):
    """The median of our times over the baseline's. A run that missed the energy has no time."""
    times = [run[key] if run["energy"] <= baseline["energy"] else float("inf") for run in runs]
    share = median(times) / baseline[key]
    return "not reached" if share == float("inf") else rounded(share)


def speed():
    rows = []
    for name, runs in _runs("speed").items():
        baseline = _runs("baseline")[name][0]
        shares = [share_of_time(runs, baseline, key) for key in ("seconds", "cpu_seconds")]
        missed = sum(run["energy"] > baseline["energy"] for run in runs)
        rows.append(
            [
                SYSTEMS[name].title,
                baseline["threads"],
                f"{fixed(baseline['energy'], 4)} in {rounded(baseline['seconds'])} s",
                f"{_spread(runs, 'seconds')} s ({len(runs)}{f', {missed} short' * bool(missed)})",
                *shares,
            ]
        )
    header = ["System", "Cores", f"Commit {BASELINE_COMMIT}", "Now", "Ratio", "In CPU time"]
    return table(header, rows) if rows else ""


def accuracy():
    def millihartree(values):
        return span((1e3 * x for x in values), lambda x: fixed(x, 1)) if values else "none"

    rows = []
    for name, runs in _runs("accuracy").items():
        if (exact := SYSTEMS[name].reference) is None:
            continue
        estimated = [run for run in runs if run["estimate"] is not None]
        covered = sum(abs(run["estimate"] - exact) <= run["uncertainty"] for run in estimated)
        rows.append(
            [
                SYSTEMS[name].title,
                span((run["threads"] for run in runs), str),
                _spread(runs, "seconds"),
                millihartree([run["energy"] - exact for run in runs]),
                millihartree([run["estimate"] - exact for run in estimated]),
                millihartree([run["uncertainty"] for run in estimated]),
                f"{covered} of {len(runs)}",
            ]
        )
    header = ["System", "Cores", "Seconds", "Bound's error", "Estimate's error", "Bar", "Covered"]
    return table(header, rows) if rows else ""
