"""Time one run of whichever nosd_torch is on the path, and print its record as JSON.

    python -P experiments/timed_run.py PATH '{"max_time": 600}'

clusters.py starts this for the present code and for an older checkout alike, so it uses only what
both have. PATH is an FCIDUMP, or an HDF5 file with the `ecore`, `h0` and `eri` of a half-filled
space. The time runs from the Hamiltonian to the final energy.
"""

import json
import sys
import time

import h5py
import torch

import nosd_torch as nosd


def hamiltonian(path):
    if not h5py.is_hdf5(path):
        return nosd.Hamiltonian.from_fcidump(path)
    with h5py.File(path) as file:
        core, h, eri = (file[key][()] for key in ("ecore", "h0", "eri"))
    return nosd.Hamiltonian.from_arrays(h, eri, len(h), core=float(core))


def timed(ham, options):
    start, cpu_start = time.monotonic(), time.process_time()
    result = nosd.solve(ham, **options)
    return {
        "seconds": round(time.monotonic() - start, 1),
        "cpu_seconds": round(time.process_time() - cpu_start, 1),
        "threads": torch.get_num_threads(),
        "energy": result.energy,
        "n_dets": result.state.n_dets,
        "estimate": result.estimate,
        "uncertainty": result.uncertainty,
        "stopped_by": result.stopped_by,
        "time_spent": {name: round(x, 1) for name, x in result.time_spent.items()},
        "points": result.points[0],
        "choices": result.choices,
        "reference_energy": ham.reference_energy,
        "package": nosd.__file__,
    }


if __name__ == "__main__":
    print(json.dumps(timed(hamiltonian(sys.argv[1]), json.loads(sys.argv[2]))))
