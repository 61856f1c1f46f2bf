"""How the defaults fare on open shells that were written down before they were run."""

from experiments import iron_dimers
from experiments.common import stored
from experiments.open_shell_systems import FAMILIES, SYSTEMS
from experiments.open_shells import records
from experiments.tables.text import fixed, paragraph, stacked, table

PASSES = {"first": "Misses in the first pass", "after fixes": "Misses after the fixes"}


def _misses(runs, names):
    """A count that says so if some systems have not been run."""
    found = [runs[x] for x in names if x in runs]
    if not found:
        return "not run"
    count = sum(not run["passed"] for run in found)
    return str(count) if len(found) == len(names) else f"{count} of {len(found)} run"


def _largest_excess(runs, names):
    found = [runs[x]["excess_mha"] for x in names if "excess_mha" in runs.get(x, {})]
    return fixed(max(found), 1) if found else "none"


def families():
    """The excess is that of the estimate over the judge, in each system's latest pass."""
    passes = [records(name) for name in PASSES]
    latest = {name: run for runs in passes for name, run in runs.items()}
    rows = []
    for family in FAMILIES:
        names = [name for name, system in SYSTEMS.items() if system.family == family]
        misses = [_misses(runs, names) for runs in passes]
        rows.append([family, len(names), *misses, _largest_excess(latest, names)])
    return table(["Family", "Systems", *PASSES.values(), "Largest final excess (mHa)"], rows)


def dimers():
    found = stored("iron_dimers")
    commands = [f"nosd {x.format('hc')}" for x in iron_dimers.COMMANDS]
    couplings = [
        f"{fixed(x['exchange_coupling_cm'], 1)} ± {x['exchange_coupling_uncertainty_cm']:.1f} cm⁻¹"
        for x in (found[name] for name in iron_dimers.ISOMERS)
    ]
    return stacked(
        "\n".join(["```sh", *commands, "nosd compare runs/hc runs/hfe", "```"]),
        paragraph(
            "With the first two commands repeated for `hfe`, that isomer lies",
            f"{1e3 * found['difference']:.1f} ± {1e3 * found['uncertainty']:.1f} mHa above HC.",
            f"J is {couplings[0]} for HC, and {couplings[1]} for HFe.",
        ),
    )
