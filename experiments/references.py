"""Near-exact cc-pVDZ energies that are not published for our geometries.

    python -m experiments.references

Full CI where it fits. Otherwise DMRG, swept down from its largest bond dimension and extrapolated
to zero discarded weight; the uncertainty is a fifth of the distance extrapolated. For krypton, DMRG
stalls above our own variational energy, so CCSDT stands in, uncertain by all of its triples.
"""

import json

import numpy as np
from pyscf import cc, fci
from pyscf.cc.rccsdt import RCCSDT

from experiments.dmrg import molecule, sweeps
from experiments.systems import RESULTS, mean_field

LARGEST = {"BH3": 300, "LiF": 240, "LiCl": 240, "BeO": 300, "BN": 360}


def extrapolated(name):
    top = LARGEST[name]
    rising = [(100, 1e-3, 1e-5), (150, 1e-3, 1e-5), (top * 2 // 3, 1e-4, 1e-6), (top, 1e-5, 1e-6)]
    falling = [
        (m, 0.0, 1e-7) for m in (top, top * 2 // 3, top * 2 // 3, top * 4 // 9, top * 4 // 9)
    ]
    found = list(sweeps(molecule(mean_field(name)), rising + falling))
    energies, weights = np.array(found[-5::2]).T
    if not (np.diff(energies) > 0).all():
        raise RuntimeError(f"DMRG had not converged for {name}. Change its start or add sweeps.")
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
    doubles, triples = (x(mean_field("Kr")).run().e_tot for x in (cc.CCSD, RCCSDT))
    found["Kr"] = {"energy": triples, "uncertainty": doubles - triples, "method": "CCSDT"}
    for name in (x for x in LARGEST if x not in found):
        found[name] = extrapolated(name)
        print(name, found[name], flush=True)
    path.write_text(json.dumps(found, indent=1) + "\n")
