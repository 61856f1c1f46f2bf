"""Read a geometry, and what its comment line says of charge, spin and unit."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyscf.data import elements, nist, radii

from nosd_torch.errors import InputError, warn
from nosd_torch.limits import MAX_ATOMS, MAX_XYZ_BYTES
from nosd_torch.readers.text import parse_number, read_chunks
from nosd_torch.readers.xyz_comment import read_comment

Atom = tuple[str, tuple[float, ...]]

_SYMBOLS = {symbol.upper(): symbol for symbol in elements.ELEMENTS[1:]} | {"D": "H", "T": "H"}
_FORCE_FIELD = {"OW": "O", "HW": "H", "OH": "O"}
_LABEL = re.compile(r"(@|gh(?:ost)?[-_(]|x[-_])?([a-z]{1,2})[_-]?\d*[)']?(:)?", re.I | re.A)


@dataclass(frozen=True)
class Geometry:
    """Atoms in bohr, with the charge and the spin to use. Ghost atoms are named "ghost-H"."""

    atoms: list[Atom]
    charge: int
    spin: int | None


def _element(label: str) -> str | None:
    if re.fullmatch(r"\d{1,3}(\.0*)?", label, re.A):
        number = int(float(label))
        return str(elements.ELEMENTS[number]) if 0 < number < len(elements.ELEMENTS) else None
    match = _LABEL.fullmatch(label)
    symbol = match and (_SYMBOLS | _FORCE_FIELD).get(match[2].upper())
    if not match or not symbol:
        return None
    return f"ghost-{symbol}" if match[1] or match[3] else symbol


def _fields(line: str) -> list[str]:
    """Commas are decimal marks only where spaces, tabs or semicolons part the fields."""
    line = re.split("[#!]", line)[0].replace('"', " ")
    words = line.replace(";", " ").split()
    decimal = all(re.fullmatch(r"[^,]*|[^,.]*\d,\d[^,.]*", word) for word in words)
    if len(words) >= 4 and decimal:
        return [word.replace(",", ".") for word in words]
    words = line.replace(";", " ").replace(",", " ").split()
    # "O,0,5,1,2,0,3" could be three numbers with decimal commas.
    return [] if len(words) > 4 and "," in line and "." not in line else words


def _atom(line: str, columns: tuple[int, int]) -> Atom | None:
    words = _fields(line)
    if len(words) < max(columns[0] + 1, columns[1] + 3):
        return None
    symbol = _element(words[columns[0]])
    position = [parse_number(word) for word in words[columns[1] : columns[1] + 3]]
    if symbol is None or None in position:
        return None
    return symbol, tuple(x for x in position if x is not None)


def _count(line: str) -> int | None:
    match = re.fullmatch(r'[\s"]*\+?(\d{1,12})(?:\s+atoms?)?[\s,;"]*', line, re.I | re.A)
    return int(match[1]) if match else None


def _columns(comment: str) -> tuple[int, int]:
    """Where the species and the position stand, which extended XYZ may change."""
    match = re.search(r'\bproperties\s*=\s*"?([\w:]+)', comment, re.I)
    parts, starts, column = match[1].lower().split(":") if match else [], {}, 0
    for name, width in zip(parts[::3], parts[2::3], strict=False):
        starts[name] = column
        column += int(width) if width.isdecimal() and len(width) < 4 else 1
    return starts.get("species", starts.get("z", 0)), starts.get("pos", 1)


def _bad_atom(path: Path, number: int, line: str) -> InputError:
    return InputError(
        f"{path}, line {number}: cannot read {line.strip()[:80]!r} as an atom. Write an element's "
        "symbol or number and three finite coordinates, as in 'O 0.0 0.0 0.1173'."
    )


def _frames(path: Path, lines: list[tuple[int, str]]) -> list[tuple[str, list[Atom]]]:
    """Each frame's comment and atoms, from the numbered lines that are not blank."""
    frames: list[tuple[str, list[Atom]]] = []
    at = 0
    while at < len(lines):
        number, line = lines[at]
        count = _count(line)
        comment = ""
        if count is None and frames:  # a trailer, as in QM9, unless it holds more atoms
            if _atom(line, (0, 1)):
                raise InputError(
                    f"{path}, line {number}: more atoms follow than the count of "
                    f"{len(frames[-1][1])} declares. Correct the count."
                )
            at += 1
            continue
        if count is None:
            if _atom(line, (0, 1)) is None and re.fullmatch(r"\s*[+-]?\d[\s,]+\d\s*", line):
                comment, at = line, at + 1  # charge and multiplicity, as in a Gaussian input
        else:
            at += 1
            if at < len(lines) and lines[at][0] == number + 1:
                # The comment line may be missing, or may itself look like an atom.
                run = lines[at : at + count + 1]
                atoms_only = [_atom(text, (0, 1)) is not None for _, text in run]
                if not (all(atoms_only[:count]) and sum(atoms_only) == count):
                    comment, at = lines[at][1], at + 1
            elif at < len(lines) and not _atom(lines[at][1], (0, 1)):
                comment, at = lines[at][1], at + 1
        body = lines[at:] if count is None else lines[at : at + count]
        if not 0 < (len(body) if count is None else count) <= MAX_ATOMS:
            raise InputError(f"{path}, line {number}: a geometry must have 1 to {MAX_ATOMS} atoms.")
        atoms, columns = [], _columns(comment)
        for place, text in body:
            atom = _atom(text, columns)
            if atom is None and (count is None or _count(text) is None):
                raise _bad_atom(path, place, text)
            if atom is None:
                break
            atoms.append(atom)
        if count is not None and len(atoms) != count:
            raise InputError(
                f"{path}, line {number}: the count declares {count} atoms, but {len(atoms)} "
                "follow. Correct the count, or restore the missing lines."
            )
        frames.append((comment, atoms))
        at += len(atoms)
    return frames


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


def read_xyz(
    path: Path,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    frame: int | None = None,
) -> Geometry:
    """Read an XYZ file. Arguments that are given win over the comment line."""
    text = "".join(read_chunks(path, MAX_XYZ_BYTES))
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    while lines and lines[0][1].lstrip().startswith("#"):
        lines.pop(0)
    frames = _frames(path, lines)
    if not frames:
        raise InputError(f"{path} is empty. It should hold one line for each atom.")
    if (frame is None and len(frames) > 1) or not 1 <= (1 if frame is None else frame) <= len(
        frames
    ):
        raise InputError(
            f"{path} holds {len(frames)} frame(s). Choose one with --frame 1 to --frame "
            f"{len(frames)}."
        )
    comment, atoms = frames[(frame or 1) - 1]
    charge, spin, unit = read_comment(path, comment, charge, spin, unit)
    if unit not in ("angstrom", "bohr"):
        raise InputError(f"Unknown unit {unit!r}: use 'angstrom' or 'bohr'.")
    scale = 1 / nist.BOHR if unit == "angstrom" else 1.0
    atoms = [(symbol, tuple(scale * x for x in position)) for symbol, position in atoms]
    _check_distances(path, atoms, unit)
    return Geometry(atoms, charge, spin)
