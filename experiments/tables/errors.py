"""How often the error bar covers the true error, and how often a run finds the right state."""

from experiments.common import stored
from experiments.tables.text import paragraph, rounded, span, stacked, table


def _percent(share):
    return f"{100 * share:.0f}"


def _coverage(kind):
    families = stored("error_model")["left_out"].values()
    return span([x[kind]["covered"] for x in families if x[kind]], _percent)


def headline():
    families = stored("error_model")["left_out"]
    return paragraph(
        f"The error bar is fitted on {sum(x['systems'] for x in families.values())} systems in",
        f"{len(families)} families. [On a family that the fit leaves",
        "out](docs/accuracy.md#how-reliable-the-error-bar-is), it covers the true error in",
        f"{_coverage('measured')} % of the cases.",
    )


def left_out():
    header = ["Family", "Systems", "Cases", "Covered", "Median bar", "RMS error"]
    rows = []
    for family, found in stored("error_model")["left_out"].items():
        x = found["measured"]
        rows.append(
            [
                family,
                found["systems"],
                x["samples"],
                f"{_percent(x['covered'])} %",
                f"{rounded(1e3 * x['median_bar'])} ({_percent(x['median_relative_bar'])} %)",
                f"{rounded(1e3 * x['rms_error'])} ({_percent(x['rms_relative_error'])} %)",
            ]
        )
    return stacked(
        table(header, rows),
        paragraph(
            "If the later sizes of those runs count as final states that were not measured,",
            f"{_coverage('unmeasured')} % are covered.",
        ),
    )


def differences():
    found = stored("error_model")["differences"]
    return paragraph(
        f"In {found['pairs']} pairs of cases that differ in spin or geometry, the errors of the",
        f"two estimates have a correlation of {found['correlation']:.1f}, so they cannot be",
        "counted on to cancel. Their error bars are added in quadrature, which covers",
        f"{_percent(found['covered_in_quadrature'])} % of those differences.",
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
