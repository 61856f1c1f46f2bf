"""How often the error bar covers the true error, and how often a run finds the right state."""

from statistics import mean

from experiments.accuracy import BLIND, HEAT
from experiments.common import stored
from experiments.systems import TITLES
from experiments.tables import large
from experiments.tables.text import listing, paragraph, span


def _runs(names):
    data = stored("accuracy")
    return [run for name in names for run in data[name]]


def _in_error_bars(run):
    """The error beyond the reference's own uncertainty, in units of the error bar."""
    return max(0.0, abs(run["error"]) - run["allowance"]) / run["error_bar"]


def _coverage(runs):
    return f"{sum(_in_error_bars(run) <= 1 for run in runs)} of {len(runs)} runs"


def headline():
    return paragraph(
        "In",
        "[our test on small molecules](docs/accuracy.md#how-reliable-the-error-bar-is), the error",
        f"bar covers the true error in {_coverage(_runs(stored('accuracy')))}. Of these,",
        f"{len(_runs(BLIND))} are on molecules that played no part in its calibration. On",
        "[large systems](docs/accuracy.md#on-large-systems), it does so in",
        f"{large.coverage()} runs.",
    )


def coverage():
    runs = _runs(stored("accuracy"))
    blind = [TITLES[name].partition(",")[0] for name in BLIND]
    return paragraph(
        f"The error bar covers the reference in {_coverage(runs)}, and in",
        f"{_coverage(_runs(BLIND))} of the blind systems, which are {listing(blind)}. The largest",
        f"error is {max(map(_in_error_bars, runs)):.2f} error bars, after allowing for the",
        "reference's own uncertainty. On the molecules with a frozen core, from the HEAT set, the",
        f"mean absolute error is {mean(abs(run['error']) for run in _runs(HEAT)):.2f} mHa.",
        f"Within their limit of {span([run['max_time'] for run in runs])} s,",
        f"{sum(run['stopped_by'] == 'accuracy' for run in runs)} runs reach the accuracy.",
    )


def sectors():
    runs = stored("sectors").values()
    lower = [run for run in runs if run["higher_spin_is_lower"]]
    return paragraph(
        f"`experiments.sectors` solves {len(runs)} atoms, radicals, rings and lattices with no",
        f"options. By full diagonalisation, {sum(run['right'] for run in runs)} end in the right",
        f"state. A higher spin lies lower in {len(lower)}, and the run says so in",
        f"{sum(run['told_of_spin'] for run in lower)} of them. Other warnings occur in",
        f"{sum(bool(run['unfounded']) for run in runs)}.",
    )


def sampler():
    systems = stored("sampler_sweep").values()
    spaces = ("real_space", "occupation_space")
    largest = max(abs(x[space]["standard_errors"]) for x in systems for space in spaces)
    return paragraph(
        f"On {len(systems)} systems, in both spaces, the sampled energy of the bare determinants",
        f"differs from the analytic one by at most {largest:.1f} standard errors.",
    )
