"""Read a geometry in any format, which is told from the content, and check that it is sane."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
from pyscf.data import elements, nist, radii

from nosd_torch.errors import InputError, warn
from nosd_torch.limits import MAX_ATOMS, MAX_XYZ_BYTES
from nosd_torch.readers.atoms import Atom, Frame, LineError
from nosd_torch.readers.formats import gaussian, molden, orca, psi4, structures, turbomole
from nosd_torch.readers.formats.xyz import read_xyz
from nosd_torch.readers.formats.xyz_comment import read_comment
from nosd_torch.readers.text import read_chunks

_T = TypeVar("_T")
_FORMATS = (
    (molden.is_molden, molden.read_molden),
    (structures.is_sdf, structures.read_sdf),
    (structures.is_pdb, structures.read_pdb),
    (turbomole.is_turbomole, turbomole.read_turbomole),
    (orca.is_orca, orca.read_orca),
    (gaussian.is_gaussian, gaussian.read_gaussian),
    (psi4.is_psi4, psi4.read_psi4),
)


@dataclass(frozen=True)
class Geometry:
    """Atoms in bohr, with the charge and the spin to use. Ghost atoms are named "ghost-H".

    Each of `point_charges` is a charge in units of e and its position in bohr.
    """

    atoms: list[Atom]
    charge: int
    spin: int | None
    point_charges: tuple[tuple[float, tuple[float, float, float]], ...] = ()


def _check_distances(path: Path, atoms: list[Atom], unit: str) -> None:
    real = [(i, s, x) for i, (s, x) in enumerate(atoms) if not s.startswith("ghost")]
    if len(real) < 2:
        return
    positions = np.array([x for _, _, x in real])
    if np.abs(positions).max() > 1e6:
        raise InputError(f"{path} has a coordinate beyond a million bohr. Check the numbers.")
    distances = np.linalg.norm(positions[:, None] - positions, axis=2) + np.diag(
        [np.inf] * len(real)
    )
    i, j = np.unravel_index(distances.argmin(), distances.shape)
    if distances[i, j] < 0.02:
        raise InputError(
            f"{path}: atoms {real[i][0] + 1} and {real[j][0] + 1} coincide. Remove or move one."
        )
    size = radii.COVALENT[[min(elements.charge(s), len(radii.COVALENT) - 1) for _, s, _ in real]]
    ratio = (distances / (size[:, None] + size)).min()
    if unit == "angstrom" and 1.55 < ratio < 2.4:
        warn(
            f"{path}: the shortest bond is {ratio:.1f} times its usual length. If the file is in "
            "bohr, pass --unit bohr."
        )
    elif ratio < 0.68:
        hint = (
            "If the file is in angstrom, pass --unit angstrom."
            if unit == "bohr"
            else "Check the unit."
        )
        warn(f"{path}: the shortest bond is only {ratio:.1f} times its usual length. {hint}")


def read_frames(path: Path) -> list[Frame]:
    """Every geometry in a file, as it stands there."""
    lines = list(enumerate("".join(read_chunks(path, MAX_XYZ_BYTES)).split("\n"), 1))
    read = next((read for fits, read in _FORMATS if fits(lines)), read_xyz)
    try:
        frames = read(lines)
    except LineError as error:
        raise InputError(f"{path}, line {error.args[0]}: {error.args[1]}") from None
    if not frames:
        raise InputError(f"{path} is empty, or holds no geometry. It needs a line for each atom.")
    if not all(0 < len(frame.atoms) <= MAX_ATOMS for frame in frames):
        raise InputError(f"{path}: a geometry must have 1 to {MAX_ATOMS} atoms.")
    return frames


def _chosen(path: Path, name: str, given: _T | None, stated: _T | None) -> _T | None:
    if given is not None and stated not in (None, given):
        warn(f"{path}: using --{name} {given}, not the file's {stated}.")
    return stated if given is None else given


def read_geometry(
    path: Path,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    frame: int | None = None,
) -> Geometry:
    """One geometry of a file. Arguments that are given win over what it states."""
    frames = read_frames(path)
    number = 1 if frame is None and len(frames) == 1 else frame
    if number is None or not 1 <= number <= len(frames):
        raise InputError(
            f"{path} holds {len(frames)} frame(s). Choose one with --frame 1 to --frame "
            f"{len(frames)}."
        )
    stated = frames[number - 1]
    if stated.doubt and charge is None:
        raise InputError(f"{path} is ambiguous: {stated.doubt}. State --charge and --spin.")
    if stated.remark:
        warn(f"{path}: {stated.remark}")
    if stated.comment is not None:
        charge, spin, unit = read_comment(path, stated.comment, charge, spin, unit)
    charge, spin = (
        _chosen(path, "charge", charge, stated.charge),
        _chosen(path, "spin", spin, stated.spin),
    )
    unit = _chosen(path, "unit", unit and unit.lower(), stated.unit) or "angstrom"
    if unit not in ("angstrom", "bohr"):
        raise InputError(f"Unknown unit {unit!r}: use 'angstrom' or 'bohr'.")
    scale = 1 / nist.BOHR if unit == "angstrom" else 1.0
    atoms = [(symbol, tuple(scale * x for x in position)) for symbol, position in stated.atoms]
    _check_distances(path, atoms, unit)
    return Geometry(atoms, charge or 0, spin)
