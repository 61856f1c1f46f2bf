"""Heat-bath selected CI with its second-order correction, by PyCI, beside our estimate.

    pip install ".[pyci]"
    python -m experiments.selected_ci

PyCI works in MP2 natural orbitals, and lowers its threshold until the corrected energy is
chemically accurate. Its time is that of the last threshold alone, as if the right one were known.
"""

import time

import numpy as np
from pyscf import ao2mo, lib, mp

import nosd_torch as nosd
from experiments.common import save
from experiments.systems import CHEMICAL_ACCURACY, RESULTS, mean_field, reference

THRESHOLDS = (3.2e-2, 1.6e-2, 8e-3, 4e-3, 2e-3, 1e-3)
PERTURBATION_THRESHOLD = 1e-5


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
    while pyci.add_hci(ham, wfn, vectors[0], eps=threshold) > len(wfn) / 100:
        operator.update(ham, wfn)
        energies, vectors = operator.solve(n=1, tol=1e-6)
    operator.update(ham, wfn)
    energies, vectors = operator.solve(n=1, tol=1e-6)
    return (
        len(wfn),
        energies[0],
        pyci.compute_enpt2(ham, wfn, vectors[0], energies[0], PERTURBATION_THRESHOLD),
    )


def row(n_dets, bound, estimate, exact, begun):
    errors = {"bound": round(1e3 * (bound - exact), 2), "error": round(1e3 * (estimate - exact), 2)}
    return {"n_dets": n_dets, **errors, "seconds": round(time.monotonic() - begun, 1)}


if __name__ == "__main__":
    nosd.solve(nosd.Hamiltonian.from_pyscf(mean_field("H2O")), 4, accuracy=1.0)  # loads the kernels
    data = {}
    for name in ("H2O", "N2"):
        mf, exact, begun = mean_field(name), reference(name)[0], time.monotonic()
        result = nosd.solve(nosd.Hamiltonian.from_pyscf(mf), accuracy=1e-3)
        data[name] = {
            "ours": row(result.state.n_dets, result.energy, result.estimate, exact, begun)
        }
        for threshold in THRESHOLDS:
            begun = time.monotonic()
            found = data[name][f"PyCI {threshold:g}"] = row(*heat_bath(mf, threshold), exact, begun)
            if abs(found["error"]) < 1e3 * CHEMICAL_ACCURACY:
                break
        print(name, data[name], flush=True)
    save(RESULTS, "selected_ci", data)
