"""Near-exact cc-pVDZ energies that are not published for our geometries.

    python -m experiments.references

Full CI where it fits. Otherwise DMRG, swept down from its largest bond dimension and extrapolated
to zero discarded weight; the uncertainty is a fifth of the distance extrapolated.
"""

import json

import numpy as np
from pyscf import fci

from experiments.dmrg import sweeps
from experiments.systems import RESULTS, mean_field

LARGEST = {"BH3": 300, "Kr": 300, "LiF": 240, "LiCl": 240, "BeO": 300, "BN": 360}


def extrapolated(name):
    top = LARGEST[name]
    rising = [(100, 1e-3, 1e-5), (150, 1e-3, 1e-5), (top * 2 // 3, 1e-4, 1e-6), (top, 1e-5, 1e-6)]
    falling = [
        (m, 0.0, 1e-7) for m in (top, top * 2 // 3, top * 2 // 3, top * 4 // 9, top * 4 // 9)
    ]
    energies, weights = np.array(list(sweeps(mean_field(name), rising + falling))[4::2]).T
    energy = np.polyfit(weights, energies, 1)[1]
    return {
        "energy": energy,
        "uncertainty": (energies[0] - energy) / 5,
        "method": f"DMRG from bond dimension {top}",
        "energies": list(energies),
        "weights": list(weights),
    }


if __name__ == "__main__":
    path = RESULTS / "references.json"
    found = json.loads(path.read_text()) if path.exists() else {}
    found["LiH"] = {
        "energy": fci.FCI(mean_field("LiH")).kernel()[0],
        "uncertainty": 0,
        "method": "full CI",
    }
    for name in (x for x in LARGEST if x not in found):
        found[name] = extrapolated(name)
        path.write_text(json.dumps(found, indent=1) + "\n")
        print(name, found[name], flush=True)
