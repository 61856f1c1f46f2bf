"""N2 far apart against two atoms, at equal numbers of determinants."""

import nosd_torch as nosd
from experiments.common import PAPER_SIZES, Experiment, error_axes, panels, point
from experiments.dissociation import unrestricted

run = Experiment("size_consistency", __doc__)
pair = nosd.Hamiltonian.from_pyscf(unrestricted(40.0, run.basis))
atom = run.system("N 0 0 0", spin=3)[1]
sizes = run.choose([1, 2], [1, 2, 4, 8, 16, 32], PAPER_SIZES)
data = {
    name: [point(run.solve(name, ham, n)) for n in sizes]
    for name, ham in (("N2-apart", pair), ("N", atom))
}

figure, axes = panels(1)
axes.plot(
    sizes,
    [1e3 * (a["energy"] - 2 * b["energy"]) for a, b in zip(*data.values(), strict=True)],
    "o-",
    label="N2 at 40 bohr",
)
error_axes(axes, "Determinants optimised, for the pair and for one atom", "E(N2) − 2 E(N) (mHa)")
run.save(data, figure)
