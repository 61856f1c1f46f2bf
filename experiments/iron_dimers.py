"""Two isomers of an iron dimer, from their geometries to their couplings and their energy gap.

    python -m experiments.iron_dimers FOLDER

FOLDER holds dimer_hc.xyz and dimer_hfe.xyz, the isomers HC and HFe of Zhai et al., J. Phys. Chem. A
(2023), from the GitHub repository hczhai/fe-dimer-data. The runs are stored there, and
those that exist are not repeated.
"""

import argparse
import json
import shlex
import subprocess
import sys
from pathlib import Path

import nosd_torch as nosd
from experiments.common import save
from experiments.systems import RESULTS

ISOMERS = ("hc", "hfe")
_SYSTEM = "dimer_{0}.xyz --basis 3-21g --charge -3"
COMMANDS = (
    f'run {_SYSTEM} --active "14,12,Fe 3d" --casscf --nevpt2 --accuracy 1e-3 --out runs/{{0}}',
    f"spectrum {_SYSTEM} --active runs/{{0}} --spin-ladder --out runs/{{0}}-ladder",
)


def measure(folder):
    for isomer in ISOMERS:
        for command in COMMANDS:
            words = shlex.split(command.format(isomer))
            if not (folder / words[-1]).exists():
                subprocess.run([sys.executable, "-m", "nosd_torch", *words], cwd=folder, check=True)
    runs = folder / "runs"
    (gap,) = nosd.compare(*(runs / x for x in ISOMERS))["differences"]
    found = {key: gap[key] for key in ("difference", "uncertainty", "bound_difference")}
    for isomer in ISOMERS:
        ladder = json.loads((runs / f"{isomer}-ladder/spectrum.json").read_text(encoding="utf-8"))
        found[isomer] = {key: x for key, x in ladder.items() if key.startswith("exchange_coupling")}
        found[isomer]["stopped_by"] = ladder["stopped_by"]
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    save(RESULTS, "iron_dimers", measure(parser.parse_args().folder))
