"""Molecules at equilibrium in cc-pVDZ, against CCSD(T) and the near-exact energy."""

import numpy as np

from experiments.common import Experiment, error_axes, panels, point
from experiments.systems import ccsd_t

SIZES = {
    "LiH": 16,
    "BH3": 24,
    "H2O": 32,
    "LiF": 32,
    "BeO": 48,
    "BN": 64,
    "C2": 48,
    "N2": 48,
    "LiCl": 32,
    "Kr": 24,
}

if __name__ == "__main__":
    run = Experiment("molecules", __doc__)
    data = {}
    for name, size in run.choose({"LiH": 2, "H2O": 2}, SIZES, dict.fromkeys(SIZES, 768)).items():
        mf, ham = run.system(name)
        data[name] = point(run.solve(name, ham, size)) | {"ccsd_t": ccsd_t(mf)}
    for name, row in data.items():
        row["reference"], row["uncertainty"] = run.reference(name)

    figure, axes = panels(1)
    places = np.arange(len(data))
    error_bars = [1e3 * row["uncertainty"] for row in data.values()]
    for offset, key, label, marker in (
        (-0.1, "energy", "nosd_torch (variational)", "o"),
        (0.1, "ccsd_t", "CCSD(T)", "s"),
    ):
        errors = [1e3 * (row[key] - row["reference"]) for row in data.values()]
        axes.errorbar(places + offset, errors, error_bars, fmt=marker, capsize=2, label=label)
    error_axes(
        axes, "Molecule, determinants optimised (and written out)", xscale="linear", yscale="linear"
    )
    axes.set_xticks(
        places, [f"{name}\n{row['n_dets']}\n({row['n_written_out']})" for name, row in data.items()]
    )
    run.save(data, figure)
