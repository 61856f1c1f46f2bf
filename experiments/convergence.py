"""C2: the energy step by step as the sum grows, its spin, and energy against variance."""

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

run = Experiment("convergence", __doc__)
ham = run.system("C2")[1]
exact = run.reference("C2")[0]
result = None
points = []
for size in run.choose([1, 2], [4, 8, 12, 16, 24], PAPER_SIZES[2:]):
    result = run.solve("C2-grown", ham, size, 120, start=result)
    steps = [round(step.energy, 6) for step in result.history]
    points.append(
        point(result)
        | {"variance": nosd.variance(result.state, result.hamiltonian), "energies": steps}
    )

figure, (left, middle, right) = panels(3)
done = 0
for p in points:
    left.plot(
        range(done, done + p["steps"]),
        [1e3 * (e - exact) for e in p["energies"]],
        label=f"{p['n_dets']} determinants",
    )
    done += p["steps"]
error_axes(left, "Step", xscale="linear")
middle.plot(column(points, "n_dets"), column(points, "spin_square"), "o-")
middle.set(xlabel="Determinants optimised", ylabel="⟨S²⟩ (ħ²)", yscale="log")
right.plot(column(points, "variance"), millihartree(points, exact), "o-", label="variational")
data = {"reference": exact, "points": points}
if len(points) > 2:
    data["extrapolated"] = estimate = nosd.extrapolate(
        column(points, "energy"), column(points, "variance")
    )
    right.errorbar(
        0,
        1e3 * (estimate.energy - exact),
        1e3 * estimate.uncertainty,
        fmt="s",
        capsize=3,
        label="extrapolated, not variational",
    )
error_axes(right, "Variance (Ha²)", xscale="linear", yscale="linear")
run.save(data, figure)
