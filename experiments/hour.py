"""An hour on [4Fe-4S], for this package and for block2.

    python -m experiments.hour nosd_torch PATH
    python -m experiments.hour block2 PATH

PATH is the cluster's FCIDUMP; docs/performance.md says where it is. Our run has `accuracy=1e-3` and
the time limit, and no other option. block2 stores each sweep as it ends, and begins none that would
end long after the hour.
"""

import argparse
import time

import nosd_torch as nosd
from experiments import dmrg
from experiments.common import peak_gib, save
from experiments.systems import RESULTS

HOUR = 3600
SWEEPS = [(m, 1e-4, 1e-6) for m in (50, 100, 200) for _ in range(4)] + [
    (m, 1e-4, 1e-6) for m in (300, 400, 500, 600, 700, 800) for _ in range(2)
]


def ours(path):
    result = nosd.solve(nosd.Hamiltonian.from_fcidump(path), accuracy=1e-3, max_time=HOUR)
    curve = [(round(step.seconds), round(step.energy, 5)) for step in result.history[::50]]
    facts = ("energy", "estimate", "uncertainty", "n_dets", "seconds", "time_spent")
    data = {key: result.summary()[key] for key in facts}
    data |= {"points": result.points[0], "curve": curve, "peak_gib": round(peak_gib(), 2)}
    save(RESULTS, "hour_nosd_torch", data)


def block2(path):
    problem = dmrg.iron_sulfur(path)
    start = time.monotonic()
    curve = []
    for (dimension, *_), (energy, _) in zip(SWEEPS, dmrg.sweeps(problem, SWEEPS), strict=True):
        seconds = round(time.monotonic() - start)
        last_sweep = seconds - (curve[-1][0] if curve else 0)
        curve.append((seconds, round(energy, 5), dimension))
        save(RESULTS, "hour_block2", {"curve": curve, "peak_gib": round(peak_gib(), 2)})
        if seconds + last_sweep / 2 > HOUR:
            break


if __name__ == "__main__":
    programs = {"nosd_torch": ours, "block2": block2}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", choices=programs)
    parser.add_argument("path")
    args = parser.parse_args()
    programs[args.program](args.path)
