"""What a relaxation stores of its input and its path, and the checks of them on resuming."""

import ast
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pyscf.data import elements
from pyscf.data.nist import BOHR

from nosd_torch.driver.ledger import checksum
from nosd_torch.driver.records import fingerprint
from nosd_torch.errors import InputError, option
from nosd_torch.jobs.geometry.surface import (
    SAME_POSITIONS,
    Surface,
    SurfaceOptions,
    SurfacePoint,
    positions_of,
)
from nosd_torch.solver.run.opening import starting_states
from nosd_torch.system.hamiltonian.compare import model_of
from nosd_torch.system.hamiltonian.from_geometry import named_files
from nosd_torch.system.hamiltonian.hamiltonian import molecule_of
from nosd_torch.system.meanfield.scf import build_molecule
from nosd_torch.system.readers.geometry import Geometry


def xyz_frame(geometry: Geometry, point: SurfacePoint) -> str:
    """One frame of an extended XYZ file, in angstrom. It has the masses if the input had any."""
    comment = (
        f"charge={geometry.charge} multiplicity={(geometry.spin or 0) + 1} "
        f"energy_hartree={point.energy:.9f}"
    )
    rows = point.positions * BOHR
    symbols = [symbol for symbol, _ in geometry.atoms]
    if any(geometry.masses):
        comment = f"Properties=species:S:1:pos:R:3:masses:R:1 {comment}"
        means = (elements.MASSES[elements.charge(symbol)] for symbol in symbols)
        rows = np.c_[rows, [x or mean for x, mean in zip(geometry.masses, means, strict=True)]]
    lines = [
        f"{x:2} " + " ".join(f"{y:z15.9f}" for y in row)
        for x, row in zip(symbols, rows, strict=True)
    ]
    return "\n".join([str(len(lines)), comment, *lines, ""])


def points_record(points: Sequence[SurfacePoint]) -> list[list[torch.Tensor]]:
    """Points as a checkpoint holds them."""
    return [[torch.as_tensor(np.asarray(x), device="cpu") for x in point] for point in points]


def points_from(record: list[list[Any]]) -> list[SurfacePoint]:
    """The inverse of `points_record`."""
    return [SurfacePoint(*(x.numpy() if x.ndim else x.item() for x in row)) for row in record]


def input_record(geometry: Geometry, surface: Surface) -> dict[str, Any]:
    """What a resumed job must repeat, and its stored molecule does not show."""
    settings = {name: getattr(surface, name) for name in ("frozen", "active", "x2c")} | {
        "constraints": geometry.constraints,
        "orbitals": [checksum(path) for path in named_files(active=surface.active)],
        "start": fingerprint(starting_states(surface.options.start)),
    }
    return {"input": {name: str(value) for name, value in settings.items()}}


def _refuse(folder: object, what: str) -> None:
    raise InputError(
        f"The relaxation in {folder} began with other {what}. Repeat its command with the files as "
        f"they were, or choose another {option('out')}."
    )


def check_input(stored: dict[str, Any], own: dict[str, Any], options: SurfaceOptions) -> None:
    """Refuse to resume with other input. Format 4 kept no constraints, and has no checksums."""
    kept = {"constraints": "()"} | stored["input"]
    for name, value in own["input"].items():
        if kept.get(name, value) != value and (name != "start" or name in options.given):
            _refuse(options.out, f"input for {name}")


def stored_options(stored: dict[str, Any]) -> dict[str, Any]:
    """The options that define the job. Format 4 has some of them as text, among the input."""
    if "options" in stored:
        return dict(stored["options"])
    given = {name: text for name, text in stored["input"].items() if text != "None"}
    words = {name: given[name] for name in {"irrep", "spin_parity", "symmetry"} & given.keys()}
    values = {"total_spin", "n_dets", "casscf", "root"} & given.keys()
    return words | {name: ast.literal_eval(given[name]) for name in values}


def check_molecule(
    start: Geometry, surface: Surface, first: Sequence[SurfacePoint], folder: Path
) -> None:
    """Refuse to resume unless the atoms, the basis and the potentials are the stored ones."""
    assert surface.hamiltonian is not None
    old = molecule_of(surface.hamiltonian, "A relaxation").build()
    ecp = None if surface.ecp is None else os.fspath(surface.ecp)
    new = build_molecule(start, os.fspath(surface.basis), ecp, x2c=surface.x2c)
    before, now = (model_of(x) | {"atoms": x.elements, "electrons": x.nelec} for x in (old, new))
    for name in ("atoms", "electrons", *before):
        if before[name] != now[name]:
            _refuse(folder, name)
    began = first[0].positions if first else surface.positions
    if abs(began - positions_of(start)).max() > SAME_POSITIONS:
        _refuse(folder, "positions")
