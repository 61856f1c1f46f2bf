"""Heat-bath selected CI with its second-order correction, by PyCI.

    pip install ".[pyci]"
    python -m experiments.selected_ci

PyCI works in MP2 natural orbitals, and lowers its threshold until the corrected energy is
chemically accurate. Its time is that of the last threshold alone, as if the right one were known.
Our side of the comparison is "our estimate" in race.py. --systems chooses the molecules that are
measured again; the other keeps its stored results.
"""

import argparse
import statistics
import time

import numpy as np
from pyscf import ao2mo, lib, mp

from experiments.common import save, stored
from experiments.systems import CHEMICAL_ACCURACY, RESULTS, mean_field, reference

SYSTEMS = ["H2O", "N2"]
REPEATS = 3  # the median of their times is stored
THRESHOLDS = (3.2e-2, 1.6e-2, 8e-3, 4e-3, 2e-3, 1e-3)
PERTURBATION_THRESHOLD = 1e-5
LEAST_GROWTH = 0.01  # the selection ends when it adds a smaller share of determinants


def heat_bath(mf, threshold):
    """The number of determinants, their energy, and that with the correction."""
    import pyci

    pyci.set_num_threads(lib.num_threads())
    orbitals = mf.mo_coeff @ np.linalg.eigh(mp.MP2(mf).run().make_rdm1())[1][:, ::-1]
    size = orbitals.shape[1]
    eri = ao2mo.restore(1, ao2mo.full(mf.mol, orbitals), size).transpose(0, 2, 1, 3).copy()
    ham = pyci.hamiltonian(mf.energy_nuc(), orbitals.T @ mf.get_hcore() @ orbitals, eri)
    wfn = pyci.fullci_wfn(size, *mf.mol.nelec)
    wfn.add_hartreefock_det()
    operator = pyci.sparse_op(ham, wfn)
    energies, vectors = operator.solve(n=1, tol=1e-6)
    while pyci.add_hci(ham, wfn, vectors[0], eps=threshold) > LEAST_GROWTH * len(wfn):
        operator.update(ham, wfn)
        energies, vectors = operator.solve(n=1, tol=1e-6)
    operator.update(ham, wfn)
    energies, vectors = operator.solve(n=1, tol=1e-6)
    return (
        len(wfn),
        energies[0],
        pyci.compute_enpt2(ham, wfn, vectors[0], energies[0], PERTURBATION_THRESHOLD),
    )


def measure(name, threshold):
    """The errors of the variational and the corrected energy in mHa, and the time."""
    mf = mean_field(name)
    exact = reference(name)[0]
    times = []
    for _ in range(REPEATS):
        begun = time.monotonic()
        n_dets, bound, estimate = heat_bath(mf, threshold)
        times.append(time.monotonic() - begun)
    return {
        "threshold": threshold,
        "n_dets": n_dets,
        "bound": round(1e3 * (bound - exact), 2),
        "error": round(1e3 * (estimate - exact), 2),
        "seconds": round(statistics.median(times), 2),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--systems", nargs="*", choices=SYSTEMS, default=SYSTEMS)
    args = parser.parse_args()
    data = stored("selected_ci")
    for name in args.systems:
        data[name] = []
        for threshold in THRESHOLDS:
            run = measure(name, threshold)
            print(name, run, flush=True)
            data[name].append(run)
            if abs(run["error"]) < 1e3 * CHEMICAL_ACCURACY:
                break
        save(RESULTS, "selected_ci", data)


if __name__ == "__main__":
    main()
