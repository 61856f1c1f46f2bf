"""The dissociation curve of N2 beside UCISD, UCCSD(T) and near-exact energies."""

import numpy as np
from pyscf import ci, gto, scf

from experiments.common import Experiment, column, error_axes, panels, point
from experiments.systems import PUBLISHED, ccsd_t, nitrogen


def unrestricted(bohr, basis):
    """UHF from two quartet atoms of opposite spin."""
    up, down = scf.UHF(gto.M(atom="N", basis=basis, spin=3, verbose=0)).run().make_rdm1()
    guess = [
        np.kron(np.diag([1, 0]), a) + np.kron(np.diag([0, 1]), b)
        for a, b in ((up, down), (down, up))
    ]
    return scf.UHF(gto.M(atom=nitrogen(bohr), basis=basis, verbose=0)).run(
        np.array(guess), max_cycle=200
    )


if __name__ == "__main__":
    run = Experiment("dissociation", __doc__)
    data = []
    sizes = run.choose([2], [8, 48], [128, 768])
    lengths = [1.8, 2.118, 2.5, 3.0, 3.6, 4.2]
    for bohr in run.choose([2.118], lengths, lengths):
        name = "N2" if bohr == 2.118 else f"N2-{bohr}"
        uhf = unrestricted(bohr, run.basis)
        row = {"bohr": bohr, "UCISD": ci.UCISD(uhf).run().e_tot, "UCCSD(T)": ccsd_t(uhf)}
        row["reference"] = run.reference(name)[0] if name in PUBLISHED else None
        ham = run.system(nitrogen(bohr))[1]
        row["points"] = [
            point(run.solve(name, ham, n, 150 if name in PUBLISHED else 40)) for n in sizes
        ]
        data.append(row)

    curves = {name: column(data, name) for name in ("UCISD", "UCCSD(T)")}
    for k, first in enumerate(data[0]["points"]):
        curves[f"{first['n_dets']} determinants ({first['n_written_out']} written out)"] = [
            row["points"][k]["energy"] for row in data
        ]
    figure, (left, right) = panels(2)
    bohr, exact = (np.array(column(data, key), dtype=float) for key in ("bohr", "reference"))
    known = ~np.isnan(exact)
    for label, energies in curves.items():
        left.plot(bohr, energies, "o-", markersize=3, label=label)
        right.plot(bohr[known], 1e3 * (energies - exact)[known], "o-")
    left.plot(bohr, exact, "k+", markersize=9, label="DMRG or CDFCI")
    left.set(xlabel="Bond length (bohr)", ylabel="Energy (Ha)")
    left.legend()
    error_axes(right, "Bond length (bohr)", xscale="linear")
    run.save(data, figure)
