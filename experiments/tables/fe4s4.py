"""Our run on the [4Fe-4S] cluster, beside the published DMRG energies."""

from itertools import takewhile

from experiments.common import stored
from experiments.fe4s4 import DMRG, DMRG_EXTRAPOLATED
from experiments.tables.text import fixed, paragraph, rounded, stacked, table

QUIET_SHARE = 0.9  # a run with less CPU time than this share of its wall time has shared its core


def duration(seconds):
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{rounded(seconds / length)} {unit}"
    return f"{rounded(seconds)} s"


def seconds_to_pass(run, energy):
    """The time from which the run stays below an energy, or None if it ends above it."""
    below = list(takewhile(lambda point: point[1] < energy, reversed(run["curve"])))
    return below[-1][0] if below else None


def _cost(published):
    return f"{duration(3600 * published.hours)} on {published.nodes} nodes"


def _outcome(run):
    core = "one CPU core"
    if run["cpu_seconds"] < QUIET_SHARE * run["seconds"]:
        core = f"{run['cpu_seconds'] / run['seconds']:.0%} of {core}".replace("%", " %")
    return f"{fixed(run['energy'], 4)} Ha in {duration(run['seconds'])}, on {core}"


def _gap(run, energy):
    return f"{rounded(1e3 * abs(run['energy'] - energy))} mHa"


def standing(run):
    """Sentences that place the run's final energy among the published ones."""
    passed = [x for x in DMRG if run["energy"] < x.energy]
    sentences = []
    if passed:
        sentences.append(
            f"That is {_gap(run, passed[-1].energy)} below published DMRG with bond dimension "
            f"{passed[-1].bond_dimension}, which took {_cost(passed[-1])}."
        )
    if len(passed) < len(DMRG):
        sentences.append(
            f"Published DMRG with bond dimension {DMRG[-1].bond_dimension} lies "
            f"{_gap(run, DMRG[-1].energy)} lower than our energy, after {_cost(DMRG[-1])}."
        )
    return sentences


def headline():
    run = stored("fe4s4")
    return paragraph(
        "On the [[4Fe-4S] cluster](docs/performance.md#the-4fe-4s-cluster) of Li and Chan, with 54",
        "electrons in 36 orbitals, a run with no flag but a time limit reaches the variational",
        f"energy {_outcome(run)}.",
        *standing(run),
    )


def beside_dmrg():
    run = stored("fe4s4")
    rows = []
    for x in DMRG:
        seconds = seconds_to_pass(run, x.energy)
        ours = "not reached" if seconds is None else duration(seconds)
        rows.append([x.bond_dimension, fixed(x.energy, 4), _cost(x), ours])
    side = "below" if run["energy"] > DMRG_EXTRAPOLATED else "above"
    return stacked(
        f"```sh\nOMP_NUM_THREADS=1 python -m experiments.fe4s4 PATH --max-time {run['max_time']:g}"
        "\n```",
        paragraph(
            "This run has one seed, and no option but the time limit. It reaches the variational",
            f"energy {_outcome(run)}, with {run['n_dets']} determinants and",
            f"{run['peak_gib']:.1f} GiB. Extrapolated DMRG gives {fixed(DMRG_EXTRAPOLATED, 4)} Ha,",
            f"which is {_gap(run, DMRG_EXTRAPOLATED)} {side} ours.",
        ),
        table(["DMRG's bond dimension M", "Energy (Ha)", "Its time", "Our time to pass it"], rows),
    )


def arrangements():
    """The centres are the four irons, in the order of the file's orbitals."""
    run = stored("fe4s4_arrangements")
    rows = []
    for x in run["arrangements"]:
        rows.append(
            [
                x["number"],
                "".join("↑" if s * x["local_spins"][0] > 0 else "↓" for s in x["local_spins"]),
                fixed(x["mean_field_energy"], 4),
                fixed(x["energy"], 4),
                f"{fixed(x['estimate'], 3)} ± {x['uncertainty']:.3f}",
                ", ".join(fixed(value, 1) for value in x["spin_correlations"][0][1:]),
            ]
        )
    header = ["Arrangement", "Irons 1 to 4", "UHF", "Bound", "Estimate", "⟨S₁·Sⱼ⟩ for j = 2, 3, 4"]
    return stacked(
        paragraph(
            "With `--arrangements`, the script solves the three pairings of the irons, in",
            f"{duration(run['cpu_seconds'])} of one core together.",
        ),
        table(header, rows),
    )
