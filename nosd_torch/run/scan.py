"""Follow one state through the geometries of a file."""

import csv
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial.distance import pdist

from nosd_torch.ansatz.edit import rotated, shrink
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.files import replacing
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.observables.operators import overlap
from nosd_torch.readers.geometry import read_frames
from nosd_torch.run.opening import over_orbitals_of
from nosd_torch.run.result import Result
from nosd_torch.run.solve import solve
from nosd_torch.strategy.constants import GROWTH

_COLUMNS = (
    "energy",
    "second_order",
    "estimate",
    "uncertainty",
    "term",
    "spin_square",
    "n_dets",
    "stopped_by",
)


def _characters(psi: SlaterSum, ham: Hamiltonian) -> str | None:
    """The irrep of a carried state, if it has one. Names will not do, as the axes can change."""
    small = shrink(psi, min(2, psi.n_dets)).cpu()
    operations = [x for x in ham.symmetries.operations if x.kind == "point"]
    values = {x.name: overlap(rotated(small, x.matrix), small).real for x in operations}
    if not values or min(map(abs, values.values())) < 0.5:
        return None
    return ",".join(f"{name}={value / abs(value):+.0f}" for name, value in values.items())


def _carried(
    before: Result, ham: Hamiltonian, options: dict[str, Any]
) -> tuple[Hamiltonian, dict[str, Any]]:
    """The problem of the next frame. Its start is one growth smaller, so that sizes can fall."""
    states = over_orbitals_of(ham, before).states
    size = options.get("n_dets") or math.ceil(states[0].n_dets / len(states) / GROWTH)
    later = options | {
        "irrep": None,
        "start": [shrink(psi, min(size, psi.n_dets)) for psi in states],
    }
    if options.get("irrep") and before.state.projector.flip:
        later["spin_parity"] = "even" if before.state.projector.flip > 0 else "odd"
    return replace(ham, stated_irrep=_characters(states[0], ham)), later


def count_frames(path: Path) -> int:
    """The number of geometries, which must all hold the same atoms."""
    symbols = [[symbol for symbol, _ in frame.atoms] for frame in read_frames(path)]
    for number, own in enumerate(symbols, 1):
        if own != symbols[0]:
            raise InputError(
                f"{path}: frame {number} has other atoms than the first, or another order. A scan "
                "follows one molecule; run this frame alone, with nosd run --frame."
            )
    return len(symbols)


def scan(
    path: Path, out: Path, system: dict[str, Any], options: dict[str, Any]
) -> Iterator[Result]:
    """Solve each frame in a folder under `out`. `system` holds arguments of `from_xyz`."""
    if options.get("state_accuracy") is None:
        options = {"accuracy": 1e-3} | options
    anchor = None
    for number in range(1, count_frames(path) + 1):
        with warnings.catch_warnings():
            if anchor is not None:  # a scan stretches bonds on purpose
                warnings.filterwarnings("ignore", ".*shortest bond is")
            ham = Hamiltonian.from_xyz(path, frame=number, **system)
        ham, own = (ham, options) if anchor is None else _carried(anchor, ham, options)
        folder = out / f"frame-{number:03}"
        resume = bool(options.get("resume")) and (folder / "state.pt").exists()
        own = own | {"resume": resume}
        result = solve(ham, out=folder, **own)
        # Where levels cross, a frame's irreps may mix them. The next then goes by the one before.
        if anchor is None or ham.stated_irrep or not ham.symmetries.matrices("point"):
            anchor = result
        yield result


def table(results: list[Result]) -> tuple[list[dict[str, Any]], str]:
    """A row for each frame, and the name of the coordinate: the distance that changes most."""
    mols = [molecule_of(x.hamiltonian, "A scan").build() for x in results]
    distances = np.array([pdist(mol.atom_coords() * BOHR) for mol in mols])
    coordinates, label = np.arange(1.0, len(mols) + 1), "Frame"
    if distances.size:
        pair = np.ptp(distances, axis=0).argmax()
        if (
            abs(np.sign(np.diff(distances[:, pair])).sum()) == len(mols) - 1
        ):  # it only rises or falls
            atoms = (x[pair] for x in np.triu_indices(mols[0].natm, 1))
            names = "-".join(f"{mols[0].atom_symbol(k)}{k + 1}" for k in atoms)
            coordinates, label = distances[:, pair], f"Distance {names} (angstrom)"
    summaries = [x.summary() for x in results]
    rows = [
        {
            "frame": number,
            "coordinate": round(float(x), 8),
            **{key: found.get(key) for key in _COLUMNS},
        }
        for number, (x, found) in enumerate(zip(coordinates, summaries, strict=True), 1)
    ]
    return rows, label


def write_table(rows: list[dict[str, Any]], path: Path) -> None:
    """As comma-separated values."""
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
