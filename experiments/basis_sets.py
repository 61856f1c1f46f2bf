"""LiH from 6 to 146 orbitals, and the collapse of the error in determinants per orbital."""

from pyscf import fci

import nosd_torch as nosd
from experiments.common import (
    PAPER_SIZES,
    Experiment,
    column,
    error_axes,
    millihartree,
    panels,
    point,
)
from experiments.systems import ccsd_t, mean_field

BASES = ["sto-3g", "6-31g", "cc-pvdz", "cc-pvtz", "cc-pvqz", "cc-pv5z"]
FULL_CI_ORBITALS = 50

run = Experiment("basis_sets", __doc__)
data = {}
for basis in run.choose(BASES[:2], BASES, BASES):
    mf = mean_field("LiH", basis)
    row = data[basis] = {"n_orbitals": mf.mol.nao, "ccsd_t": ccsd_t(mf)}
    # With four electrons, CCSD(T) can stand in where full CI is too large.
    row["reference"] = fci.FCI(mf).kernel()[0] if mf.mol.nao < FULL_CI_ORBITALS else row["ccsd_t"]
    ham = nosd.Hamiltonian.from_pyscf(mf)
    sizes = run.choose([1, 2], [1, 2, 4, 8, 16], PAPER_SIZES)
    row["points"] = [point(run.solve(f"LiH-{basis}", ham, n, 40)) for n in sizes]
    mean_field.cache_clear()

figure, (left, right) = panels(2)
for k, (basis, row) in enumerate(data.items()):
    sizes = column(row["points"], "n_dets")
    size = row["n_orbitals"]
    left.plot(sizes, column(row["points"], "energy"), f"C{k}o-")
    left.axhline(row["reference"], color=f"C{k}", linestyle=":")
    right.plot(
        [n / size for n in sizes],
        millihartree(row["points"], row["reference"]),
        "o-",
        label=f"{basis}, m = {size}",
    )
left.set(
    xlabel="Determinants optimised, N",
    ylabel="Energy (Ha); dotted: exact in the basis",
    xscale="log",
)
right.set_ylim(1e-2, 50)
error_axes(right, "Determinants per orbital, N / m")
run.save(data, figure)
