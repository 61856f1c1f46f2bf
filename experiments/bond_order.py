"""The error against the number of determinants, for molecules of rising bond order."""

from experiments.common import (
    PAPER_SIZES,
    Experiment,
    column,
    error_axes,
    millihartree,
    panels,
    point,
)
from experiments.molecules import SIZES
from experiments.systems import TITLES

ORDERS = {"LiF": 1, "BH3": 1, "BeO": 2, "BN": 2, "C2": 2, "N2": 3}


def draw(data):
    figure, (left, right) = panels(2)
    for name, row in data.items():
        errors = millihartree(row["points"], row["reference"])
        label = f"{TITLES[name]}, order {ORDERS[name]}"
        left.plot(column(row["points"], "n_dets"), errors, "o-")
        right.plot(column(row["points"], "n_written_out"), errors, "o-", label=label)
    error_axes(left, "Determinants optimised")
    error_axes(right, "Determinants with images written out")
    left.get_legend().remove()
    return figure


if __name__ == "__main__":
    run = Experiment("bond_order", __doc__)
    data = {}
    for name in run.choose(["LiF"], ORDERS, ORDERS):
        ham = run.system(name)[1]
        sizes = run.choose([1, 2], [1, 2, 4, 8, 16, SIZES[name]], [1, 2, 4, 8, *PAPER_SIZES])
        data[name] = {
            "points": [point(run.solve(name, ham, n)) for n in sizes],
            "reference": run.reference(name)[0],
        }
    run.save(data, draw(data))
