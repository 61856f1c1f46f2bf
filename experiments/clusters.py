"""Metal clusters: the speed beside an older checkout, and the error bars beside known energies.

    python -m experiments.clusters baseline --checkout FOLDER --fe4s4 PATH --dimer-hfe PATH ...
    python -m experiments.clusters speed --fe4s4 PATH --dimer-hfe PATH --dimer-hc-55 PATH
    python -m experiments.clusters accuracy --dimer-hc PATH --dimer-hfe PATH --femoco PATH

`baseline` runs the checkout with no option but the time limit. `speed` then runs the present code
with that energy as its target, on as many cores as the baseline had. `accuracy` runs to an error
bar of 1.6 mHa, on the cores that OMP_NUM_THREADS allows.

docs/performance.md says where the files are; each is measured only if its path is given. Every run
has a process of its own and is stored as it ends, in place of the one with its seed. Nothing warms
up, so compile each checkout's kernels by a short run first. Run it on a quiet machine.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from experiments.common import save, stored, with_run
from experiments.systems import RESULTS

ROOT = Path(__file__).parents[1]
BASELINE_COMMIT = "1e1aedd"
ACCURACY = 1.6e-3


class Cluster(NamedTuple):
    """A system, with its near-exact energy and its RHF energy where they are known."""

    title: str
    reference: float | None = None
    rhf: float | None = None


# The dimers' references are by extrapolated DMRG: Zhai et al., J. Phys. Chem. A (2023). FeMoco's is
# by CCSDTQ: Reiher1/energies.txt in the GitHub repository HPQC-LABS/FeMoco.
SYSTEMS = {
    "fe4s4": Cluster("[4Fe-4S] (54e, 36o)"),
    "dimer_hc": Cluster("Iron dimer HC (48e, 36o)", -4733.93989),
    "dimer_hfe": Cluster("Iron dimer HFe (48e, 36o)", -4733.86531),
    "dimer_hc_55": Cluster("Iron dimer HC (48e, 55o)", -4734.0804),
    "femoco": Cluster("FeMoco (54e, 54o)", -13482.1818, rhf=-13481.6685094),
}
RHF_AGREEMENT = 1e-6  # hartree


def timed_run(checkout, path, options, threads=None):
    """The record of one run by the package in a checkout."""
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    if threads:
        environment |= {f"{x}_NUM_THREADS": str(threads) for x in ("OMP", "MKL", "OPENBLAS")}
    command = [sys.executable, "-P", ROOT / "experiments/timed_run.py", path, json.dumps(options)]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    run = json.loads(output.splitlines()[-1])
    if Path(run.pop("package")).resolve().parents[1] != checkout.resolve():
        raise SystemExit(f"The run did not use the package in {checkout}.")
    return options | run


def measure(task, name, path, seed, max_time, checkout):
    options = {"seed": seed, "max_time": max_time}
    if task == "baseline":
        return timed_run(checkout, path, options)
    if task == "accuracy":
        return timed_run(ROOT, path, options | {"accuracy": ACCURACY})
    if name not in stored("clusters").get("baseline", {}):
        raise SystemExit(f"Run the baseline of {name} first.")
    baseline = stored("clusters")["baseline"][name][0]
    return timed_run(ROOT, path, options | {"target": baseline["energy"]}, baseline["threads"])


def store(task, name, run):
    data = stored("clusters")
    runs = data.setdefault(task, {})
    runs[name] = with_run(runs.get(name, []), run)
    save(RESULTS, "clusters", data)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=["baseline", "speed", "accuracy"])
    for name in SYSTEMS:
        parser.add_argument("--" + name.replace("_", "-"), metavar="PATH")
    parser.add_argument("--checkout", type=Path, help=f"a folder with commit {BASELINE_COMMIT}")
    parser.add_argument("--max-time", type=float, default=600, metavar="SECONDS")
    parser.add_argument(
        "--seeds", nargs="+", type=int, metavar="SEED", help="default: 0 1 2, or 0 for a baseline"
    )
    args = parser.parse_args()
    is_baseline = args.task == "baseline"
    if is_baseline and not (args.checkout and (args.checkout / "nosd_torch").is_dir()):
        parser.error("A baseline needs --checkout, a folder that holds nosd_torch/.")
    paths = {name: path for name in SYSTEMS if (path := vars(args)[name])}
    if not paths or not all(map(os.path.isfile, paths.values())):
        parser.error("Give the path of an existing file for each system to be measured.")
    for seed in args.seeds or ([0] if is_baseline else [0, 1, 2]):
        for name, path in paths.items():
            run = measure(args.task, name, path, seed, args.max_time, args.checkout)
            print(name, run, flush=True)
            rhf = SYSTEMS[name].rhf
            if rhf and abs(run["reference_energy"] - rhf) > RHF_AGREEMENT:
                raise SystemExit(f"{path} does not have the published RHF energy, {rhf}.")
            store(args.task, name, run)


if __name__ == "__main__":
    main()
