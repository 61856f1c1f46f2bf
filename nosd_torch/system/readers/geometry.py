"""Read a geometry in any format, which is told from the content, and check that it is sane."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np
from pyscf.data import elements, nist, radii

from nosd_torch.errors import InputError, option, warn
from nosd_torch.limits import MAX_ATOMS
from nosd_torch.system.readers.atoms import Atom, Frame, LineError, PointCharge
from nosd_torch.system.readers.constraints import Constraint
from nosd_torch.system.readers.foreign import refuse_foreign_suffix
from nosd_torch.system.readers.formats.detect import numbered_lines, reader_for
from nosd_torch.system.readers.formats.xyz_comment import read_comment
from nosd_torch.system.readers.text import read_text

_T = TypeVar("_T")
_MAX_COORDINATE = 1e6  # bohr
_COINCIDENT = 0.02  # bohr
# The shortest bond, as a multiple of the sum of the covalent radii, suggests the wrong unit if it
# is in this range when read as angstrom, or below this bound. One angstrom is 1.89 bohr.
_LIKE_BOHR = (1.55, 2.4)
_TOO_SHORT = 0.68


@dataclass(frozen=True)
class Geometry:
    """A molecule as it enters the Hamiltonian.

    Attributes:
        atoms: The symbols, and the positions in bohr. Ghost atoms are named as in "ghost-H".
        charge: The charge of the molecule, without the point charges.
        spin: n_up - n_down, or None if neither the file nor the user states it.
        point_charges: Each external charge in units of e, with its position in bohr.
        masses: Each atom's mass in dalton, or None where the file states none.
        constraints: The coordinates that the file holds fixed in an optimisation.
        files: The files that it was read from.
    """

    atoms: list[Atom]
    charge: int
    spin: int | None
    point_charges: tuple[PointCharge, ...] = ()
    masses: tuple[float | None, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    files: tuple[Path, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "masses", self.masses or (None,) * len(self.atoms))


def _check_positions(path: Path, geometry: Geometry) -> None:
    """Refuse coordinates out of all range, and point charges on nuclei."""
    charges = np.array([x for _, x in geometry.point_charges]).reshape(-1, 3)
    if not np.abs(np.vstack([[x for _, x in geometry.atoms], charges])).max() <= _MAX_COORDINATE:
        raise InputError(f"{path} has a coordinate beyond a million bohr. Check the numbers.")
    for number, (symbol, position) in enumerate(geometry.atoms, 1):
        near = np.linalg.norm(charges - position, axis=1) < _COINCIDENT
        if near.any() and not symbol.startswith("ghost"):
            raise InputError(
                f"{path}: point charge {near.argmax() + 1} lies on atom {number}. Move it."
            )


def _checked(constraint: Constraint, n_atoms: int) -> Constraint:
    """The constraint, or one that names its fault. That stops an optimisation, but no other job."""
    if len(set(constraint.atoms) & set(range(n_atoms))) < len(constraint.atoms):
        return Constraint(f"a frozen {constraint.kind} with a missing or a repeated atom")
    return constraint


def _check_distances(path: Path, atoms: list[Atom], unit: str) -> None:
    """Refuse atoms that coincide, and warn of bond lengths that suggest the other unit."""
    real = [k for k, (symbol, _) in enumerate(atoms) if not symbol.startswith("ghost")]
    if len(real) < 2:
        return
    positions = np.array([atoms[k][1] for k in real])
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    np.fill_diagonal(distances, np.inf)
    i, j = np.unravel_index(distances.argmin(), distances.shape)
    if distances[i, j] < _COINCIDENT:
        raise InputError(
            f"{path}: atoms {real[i] + 1} and {real[j] + 1} coincide. Remove or move one."
        )
    size = radii.COVALENT.take([elements.charge(atoms[k][0]) for k in real], mode="clip")
    ratio = (distances / (size[:, None] + size)).min()
    if unit == "angstrom" and _LIKE_BOHR[0] < ratio < _LIKE_BOHR[1]:
        warn(
            f"{path}: the shortest bond is {ratio:.1f} times its usual length. If the file is in "
            f"bohr, pass {option('unit', 'bohr')}."
        )
    elif ratio < _TOO_SHORT:
        hint = "Check the unit."
        if unit == "bohr":
            hint = f"If the file is in angstrom, pass {option('unit', 'angstrom')}."
        warn(f"{path}: the shortest bond is only {ratio:.1f} times its usual length. {hint}")


def read_frames(path: Path) -> list[Frame]:
    """The geometries of a file, at least one. Their remarks and doubts are not yet reported."""
    text = read_text(path)
    try:
        frames = reader_for(path, text)(numbered_lines(text))
    except LineError as error:
        refuse_foreign_suffix(path)
        raise InputError(f"{path}, line {error.args[0]}: {error.args[1]}") from None
    if not frames:
        raise InputError(f"{path} is empty, or holds no geometry. It needs a line for each atom.")
    if not all(0 < len(frame.atoms) <= MAX_ATOMS for frame in frames):
        raise InputError(f"{path}: a geometry must have 1 to {MAX_ATOMS} atoms.")
    return frames


def _chosen_frame(path: Path, number: int | None) -> Frame:
    frames = read_frames(path)
    if number is None and len(frames) == 1:
        return frames[0]
    if number is None or not 1 <= number <= len(frames):
        raise InputError(
            f"{path} holds {len(frames)} frame(s). Choose one with {option('frame', 1)} to "
            f"{option('frame', len(frames))}."
        )
    return frames[number - 1]


def _chosen(path: Path, name: str, given: _T | None, stated: _T | None) -> _T | None:
    if given is not None and stated not in (None, given):
        warn(f"{path}: using {option(name, given)}, not the file's {stated}.")
    return stated if given is None else given


def _require_answers(path: Path, frame: Frame, given: dict[str, object]) -> None:
    """Refuse a frame that leaves open an option which the user has not given."""
    unanswered = {name: reason for name, reason in frame.doubts.items() if given[name] is None}
    if unanswered:
        reasons = ", and ".join(dict.fromkeys(unanswered.values()))
        names = [option(x) + (" (n_up - n_down)" if x == "spin" else "") for x in unanswered]
        raise InputError(f"{path} is ambiguous: {reasons}. State {' and '.join(names)}.")


def read_geometry(
    path: Path,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    frame: int | None = None,
) -> Geometry:
    """One geometry of a file. An argument that is given wins over what the file states.

    Args:
        path: A geometry file of any supported format, which is told from its content.
        charge: The charge of the molecule. The default is the file's, or else 0.
        spin: n_up - n_down. The default is the file's.
        unit: "angstrom" or "bohr". The default is the file's, or else angstrom.
        frame: Which of several geometries to take, counting from 1.

    Returns:
        The atoms and any point charges in bohr, with all else that the file states of them.

    Examples:
        >>> from pathlib import Path
        >>> from nosd_torch.system.readers.geometry import read_geometry
        >>> [symbol for symbol, _ in read_geometry(Path("h2.xyz")).atoms]
        ['H', 'H']
    """
    stated = _chosen_frame(path, frame)
    if stated.refusal:
        raise InputError(f"{path}: {stated.refusal}")
    if stated.comment is not None:
        charge, spin = read_comment(path, stated.comment, charge, spin, unit)
    _require_answers(path, stated, {"charge": charge, "spin": spin, "unit": unit})
    for remark in dict.fromkeys(stated.remarks):
        warn(f"{path}: {remark}")
    charge = _chosen(path, "charge", charge, stated.charge)
    spin = _chosen(path, "spin", spin, stated.spin)
    unit = _chosen(path, "unit", unit and unit.lower(), stated.unit) or "angstrom"
    if unit not in ("angstrom", "bohr"):
        raise InputError(f"Unknown unit {unit!r}: use 'angstrom' or 'bohr'.")
    scale = 1 / nist.BOHR if unit == "angstrom" else 1.0
    geometry = Geometry(
        [(symbol, tuple(scale * x for x in position)) for symbol, position in stated.atoms],
        charge or 0,
        spin,
        tuple((q, (scale * x, scale * y, scale * z)) for q, (x, y, z) in stated.point_charges),
        tuple(map(stated.masses.get, range(len(stated.atoms)))),
        tuple(dict.fromkeys(_checked(x, len(stated.atoms)) for x in stated.constraints)),
        (path, *stated.files),
    )
    _check_positions(path, geometry)
    _check_distances(path, geometry.atoms, unit)
    return geometry
