"""How often the error bar covers the true error, and how often a run finds the right state."""

from statistics import mean

from experiments.accuracy import BLIND, HEAT
from experiments.common import stored
from experiments.systems import TITLES
from experiments.tables import large
from experiments.tables.text import fixed, paragraph, span, stacked, table


def _runs(names):
    data = stored("accuracy")
    return [run for name in names for run in data[name]]


def _in_error_bars(run):
    """The error beyond the reference's own uncertainty, in units of the error bar."""
    return max(0.0, abs(run["error"]) - run["allowance"]) / run["error_bar"]


def _coverage(runs):
    return f"{sum(_in_error_bars(run) <= 1 for run in runs)} of {len(runs)} runs"


def _two_decimals(value):
    return fixed(value, 2)


def headline():
    return paragraph(
        "In",
        "[our test on small molecules](docs/accuracy.md#how-reliable-the-error-bar-is), the error",
        f"bar covers the true error in {_coverage(_runs(stored('accuracy')))}. Of these,",
        f"{len(_runs(BLIND))} are on molecules that played no part in its calibration. On",
        "[large systems](docs/accuracy.md#on-large-systems), it does so in",
        f"{large.coverage(large.with_reference())} runs.",
    )


def coverage():
    data = stored("accuracy")
    runs = _runs(data)
    blind = _runs(BLIND)
    rows = [
        [
            TITLES[name],
            "yes" if name in BLIND else "no",
            span([run["error"] for run in own], _two_decimals),
            span([run["error_bar"] for run in own], _two_decimals),
            span([run["bound"] for run in own]),
            f"{sum(run['stopped_by'] == 'accuracy' for run in own)} of {len(own)}",
        ]
        for name, own in data.items()
    ]
    header = ["System", "Blind", "Error of the estimate", "Error bar", "Variational error"]
    return stacked(
        paragraph(
            f"The error bar covers the reference energy in {_coverage(runs)}, and in",
            f"{_coverage(blind)} of the blind systems. The largest error is",
            f"{max(map(_in_error_bars, runs)):.2f} error bars",
            f"({max(map(_in_error_bars, blind)):.2f} among the blind systems), after allowing",
            "for the",
            "uncertainty of the reference. On the HEAT molecules, the mean absolute error of the",
            f"estimate is {mean(abs(run['error']) for run in _runs(HEAT)):.2f} mHa.",
        ),
        paragraph(
            "The table gives the range over the seeds, in mHa. Its last column counts the",
            "runs whose error bar fell below 1 mHa within the time limit of",
            f"{span([run['max_time'] for run in runs])} s.",
        ),
        table([*header, "Reached 1 mHa"], rows),
    )


def sectors():
    runs = stored("sectors").values()
    lower = [run for run in runs if run["higher_spin_is_lower"]]
    return paragraph(
        f"`python -m experiments.sectors` solves {len(runs)} atoms, radicals, rings and small",
        "lattices with no options, and compares each with full diagonalisation.",
        f"Of these, {sum(run['right'] for run in runs)} end in the right state.",
        f"In {len(lower)} systems a state of higher spin lies lower, and the run says so in",
        f"{sum(run['told_of_spin'] for run in lower)} of them. The number of runs with any other",
        f"warning, such as that of a close call, is {sum(bool(run['unfounded']) for run in runs)}.",
    )


def sampler():
    systems = stored("sampler_sweep").values()
    spaces = ("real_space", "occupation_space")
    largest = max(abs(x[space]["standard_errors"]) for x in systems for space in spaces)
    return paragraph(
        f"On {len(systems)} systems, in both spaces, the sampled energy of the bare determinants",
        f"differs from the analytic one by at most {largest:.1f} standard errors.",
    )
