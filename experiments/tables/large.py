"""The error bars of two-minute runs on large systems."""

from typing import NamedTuple

from experiments.common import stored
from experiments.large import BLIND, MAX_TIME, SYSTEMS, UNSEEN
from experiments.tables.text import listing, paragraph, rounded, span, stacked, table


class Judged(NamedTuple):
    """A run beside its reference energy."""

    error: float
    error_bar: float
    variational_error: float
    is_covered: bool


def _judged(names):
    """The runs of these systems that have both an estimate and a reference energy."""
    data = stored("large")
    for name in (x for x in names if SYSTEMS[x].reference):
        exact, allowance = SYSTEMS[name].reference
        for run in (x for x in data[name] if x["estimate"] is not None):
            error = run["estimate"] - exact
            covers = abs(error) <= run["uncertainty"] + allowance
            yield Judged(error, run["uncertainty"], run["energy"] - exact, covers)


def coverage(names=SYSTEMS):
    verdicts = [run.is_covered for run in _judged(names)]
    return f"{sum(verdicts)} of {len(verdicts)}"


def error_bars():
    data = stored("large")
    rows = []
    for name, case in SYSTEMS.items():
        if worst := max(_judged([name]), key=lambda run: abs(run.error), default=None):
            blind = "fully" if name in UNSEEN else "partly" if name in BLIND else "no"
            rows.append([case.title, blind, *(rounded(1e3 * x) for x in worst[:3])])
    runs = [run for name in SYSTEMS for run in data[name]]
    timed = [100 * run["seconds"] / MAX_TIME for run in runs if run["stopped_by"] == "time"]
    without = [
        f"{SYSTEMS[name].title.partition(',')[0]} ({count} of {len(data[name])} seeds)"
        for name in SYSTEMS
        if (count := sum(run["estimate"] is None for run in data[name]))
    ]
    return stacked(
        table(["System", "Blind", "Error of the estimate", "Error bar", "Variational error"], rows),
        paragraph(
            f"The error bar covers the reference in {coverage()} runs: in {coverage(BLIND)} partly",
            f"blind ones, and in {coverage(UNSEEN)} fully blind ones. It is far wider where the",
            "final state's correction does not fit into the time. No correction fits at all for",
            f"{listing(without)}, and those runs have no estimate. Runs that are stopped by their",
            f"limit take {span(timed, '{:.0f}'.format)} % of it, and no run needs more than",
            f"{max(run['peak_gib'] for run in runs):.1f} GiB.",
        ),
    )
