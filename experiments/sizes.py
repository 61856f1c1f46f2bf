"""The default, growing run beside fixed sizes: the error after 10, 30 and 90 seconds.

    python -m experiments.sizes --mn-salen PATH

For each of those moments, the fixed sizes include one that has taken about 30 steps by then and one
that has taken about 90. The error hardly depends on the size in that range. Each stored entry holds
the size, the steps so far and the error in mHa.
"""

import argparse
import math

import nosd_torch as nosd
from experiments.common import save, stored
from experiments.systems import CHEMICAL_ACCURACY, MN_SALEN, RESULTS, hamiltonian, reference

MOMENTS = (10, 30, 90)
NEARLY = 0.99  # a run that lasted this share of a moment counts for it


def errors(result, exact):
    """The size, the steps and the error in mHa at each moment within the run."""
    found = {}
    for moment in MOMENTS:
        done = [step for step in result.history if step.seconds <= moment]
        if done and (result.seconds > NEARLY * moment or result.stopped_by == "converged"):
            found[moment] = done[-1].n_dets, len(done), round(1e3 * (done[-1].energy - exact), 2)
    return found


def compare(ham, exact):
    nosd.solve(ham, 2, steps=1)  # loads the kernel and prepares the integrals, for all alike
    default = nosd.solve(ham, max_time=MOMENTS[-1])
    size = default.history[-9].n_dets
    times = [step.seconds for step in default.history if step.n_dets == size]
    per_square = (times[-1] - times[0]) / (len(times) - 1) / size**2
    # Steps of 3^(1/2) in the size are steps of 3 in the time, so each run serves two moments.
    middle = math.sqrt(MOMENTS[1] / per_square / 30)
    plan = {
        round(middle / 3): 10,
        round(middle / 3**0.5): 30,
        round(middle): 90,
        round(middle * 3**0.5): 90,
    }
    fixed = [errors(nosd.solve(ham, n, max_time=limit), exact) for n, limit in plan.items()]
    reached = [x.seconds for x in default.history if x.energy - exact < CHEMICAL_ACCURACY]
    return {
        "default": errors(default, exact),
        "fixed": fixed,
        "accurate_at": min(reached, default=None),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--systems", nargs="*", default=["H2O/tz", "N2/tz", "CO2/fc"])
    parser.add_argument("--mn-salen", metavar="PATH", help="its FCIDUMP; see docs/performance.md")
    args = parser.parse_args()
    data = stored("sizes")
    if args.mn_salen:
        args.systems.append("mn_salen")
    for name in args.systems:
        if name == "mn_salen":
            data[name] = compare(nosd.Hamiltonian.from_fcidump(args.mn_salen), MN_SALEN[0])
        else:
            data[name] = compare(hamiltonian(name), reference(name)[0])
        for moment, own in data[name]["default"].items():
            fixed = [x[moment] for x in data[name]["fixed"] if moment in x]
            ratio = own[2] / min(x[2] for x in fixed)
            print(
                f"{name} at {moment} s: default {own}, fixed {fixed}, ratio {ratio:.2f}",
                flush=True,
            )
        save(RESULTS, "sizes", data)
