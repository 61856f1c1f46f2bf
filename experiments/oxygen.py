"""O2: the triplet in M = 1 and M = 0, and the singlet by the spin penalty."""

from experiments.common import (
    PAPER_SIZES,
    Experiment,
    column,
    error_axes,
    millihartree,
    panels,
    point,
)
from experiments.systems import ccsd_t

# No spin flip: the optimizer, not the projector, is to find the spin. Both states have a B1g part.
SECTOR = {"symmetry": "point,conjugation", "irrep": "B1g"}
CASES = {"M1": (2, 0.0, "M = 1"), "M0": (0, 0.0, "M = 0"), "penalty": (0, 0.1, "M = 0, λ = 0.1")}

run = Experiment("oxygen", __doc__)
data = {"ccsd_t_triplet": ccsd_t(run.system("O2", spin=2)[0])}
figure, (left, right) = panels(2)
for case, (spin, penalty, label) in CASES.items():
    ham = run.system("O2", spin=spin)[1]
    sizes = run.choose([1, 2], [2, 4, 8, 16, 32], PAPER_SIZES)
    data[case] = points = [
        point(run.solve(f"O2-{case}", ham, n, spin_penalty=penalty, **SECTOR)) for n in sizes
    ]
    left.plot(sizes, millihartree(points, data["ccsd_t_triplet"]), "o-", label=label)
    right.plot(sizes, [(x + 0.25) ** 0.5 - 0.5 for x in column(points, "spin_square")], "o-")
error_axes(left, "Determinants optimised", "Energy above the triplet's CCSD(T) (mHa)")
right.set(xlabel="Determinants optimised", ylabel="Total spin S (ħ)", xscale="log")
run.save(data, figure)
