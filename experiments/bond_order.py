"""The error against the number of determinants, by bond order, also for plain EIDOS."""

from experiments.common import (
    PAPER_SETTING,
    PAPER_SIZES,
    Experiment,
    column,
    error_axes,
    millihartree,
    panels,
    point,
)
from experiments.molecules import SIZES

ORDERS = {"LiF": 1, "BH3": 1, "BeO": 2, "BN": 2, "C2": 2, "N2": 3}

run, data = Experiment("bond_order", __doc__), {}
for name in run.choose(["LiF"], ORDERS, ORDERS):
    ham = run.system(name)[1]
    sizes = run.choose([1, 2], [1, 2, 4, 8, 16, SIZES[name]], [1, 2, 4, 8, *PAPER_SIZES])
    free = run.choose([1, 2], [2, 8, 32] if name in ("LiF", "BeO", "N2") else [], [])
    data[name] = {
        "default": [point(run.solve(name, ham, n)) for n in sizes],
        "plain_eidos": [
            point(run.solve(f"{name}-eidos", ham, n, 200, **PAPER_SETTING)) for n in free
        ],
    }

figure, both = panels(2)
for k, (name, row) in enumerate(data.items()):
    row["reference"] = exact = run.reference(name)[0]
    for axes, key in zip(both, ("n_dets", "n_written_out"), strict=True):
        axes.plot(
            column(row["default"], key),
            millihartree(row["default"], exact),
            f"C{k}o-",
            label=f"{name}, order {ORDERS[name]}",
        )
        axes.plot(
            column(row["plain_eidos"], key), millihartree(row["plain_eidos"], exact), f"C{k}x--"
        )
both[1].plot([], [], "kx--", label="plain EIDOS")
error_axes(both[0], "Determinants optimised")
error_axes(both[1], "Determinants with images written out")
both[0].get_legend().remove()
run.save(data, figure)
