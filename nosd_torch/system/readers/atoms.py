"""What all geometry readers share: labels, fields, and a geometry as its file states it."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from pyscf.data import elements

from nosd_torch.system.readers.constraints import Constraint
from nosd_torch.system.readers.text import parse_number

Atom = tuple[str, tuple[float, ...]]
PointCharge = tuple[float, tuple[float, float, float]]  # in units of e, and its position
Unit = Literal["angstrom", "bohr"]
Line = tuple[int, str]  # its number, and its text

_SYMBOLS = {symbol.upper(): symbol for symbol in elements.ELEMENTS[1:]} | {"D": "H", "T": "H"}
_FORCE_FIELD = {"OW": "O", "HW": "H", "OH": "O"}
_MASS_NUMBERS = {"D": "2", "T": "3"}
_LABEL = re.compile(
    r"(?P<ghost>@|gh(?:ost)?[-_(]|x[-_])?(?P<number>\d{1,3})?(?P<symbol>[a-z]{1,2})[_-]?\d*"
    r"(?:@(?P<mass>\d+\.?\d*))?[)']?(?P<colon>:)?",
    re.I | re.A,
)


class LineError(Exception):
    """A line's number and what is wrong there. The caller knows the file."""


@dataclass
class Frame:
    """One geometry as its file states it. None stands for what the file does not state.

    Attributes:
        atoms: The symbols and the positions, in the file's unit.
        unit: The unit of length.
        charge: The charge of the molecule.
        spin: n_up - n_down.
        point_charges: External charges, with positions in the file's unit.
        masses: The masses that are stated, in dalton, by the atom's index.
        constraints: The coordinates that are held fixed.
        has_dummies: Whether the file also lists dummy atoms, which are left out.
        files: The further files that were read.
        comment: Free text, which may speak of the unit, the charge and the spin.
        doubts: The options that the user must give, each with the reason.
        remarks: What was inferred or ignored. Each becomes a warning if the frame is used.
        refusal: Why this frame cannot be used, although others of the file may be.
    """

    atoms: list[Atom] = field(default_factory=list)
    unit: Unit | None = None
    charge: int | None = None
    spin: int | None = None
    point_charges: list[PointCharge] = field(default_factory=list)
    masses: dict[int, float] = field(default_factory=dict)
    constraints: list[Constraint] = field(default_factory=list)
    has_dummies: bool = False
    files: list[Path] = field(default_factory=list)
    comment: str | None = None
    doubts: dict[Literal["charge", "spin", "unit"], str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    refusal: str | None = None

    def add_atom(self, line: Line, label: str, coordinates: list[str]) -> None:
        """Add the atom that these words must hold. "D", "13C" and "H@2.014" state its mass."""
        atom = atom_from(label, coordinates)
        if atom is None:
            raise no_atom(line)
        self.atoms.append(atom)
        if parts := _LABEL.fullmatch(label):
            stated = parts["mass"] or parts["number"] or _MASS_NUMBERS.get(parts["symbol"].upper())
            if stated:
                self.set_mass(line[0], len(self.atoms) - 1, stated)

    def set_mass(self, number: int, atom: int, word: str) -> None:
        """Note a mass from line `number`. A word of digits alone is an isotope's mass number."""
        import periodictable

        if not 0 <= atom < len(self.atoms):
            raise LineError(number, f"this states a mass for atom {atom + 1}, which is missing.")
        symbol = self.atoms[atom][0]
        if symbol.startswith("ghost"):
            return
        mass = parse_number(word)
        if mass and word.isdecimal():
            isotopes = periodictable.elements.symbol(symbol)
            mass = isotopes[int(mass)].mass if mass in isotopes.isotopes else None
        if mass is None or mass <= 0:
            raise LineError(
                number,
                f"{word[:40]!r} is neither a mass, such as 2.014, nor the mass number of an "
                f"isotope of {symbol}. Correct it.",
            )
        self.masses[atom] = mass


def element(label: str) -> str | None:
    """The symbol that a label or an atomic number stands for. Ghosts are named "ghost-H"."""
    if re.fullmatch(r"\d{1,3}(\.0*)?", label, re.A):
        number = int(float(label))
        return str(elements.ELEMENTS[number]) if 0 < number < len(elements.ELEMENTS) else None
    match = _LABEL.fullmatch(label)
    symbol = match and (_SYMBOLS | _FORCE_FIELD).get(match["symbol"].upper())
    if not match or not symbol:
        return None
    return f"ghost-{symbol}" if match["ghost"] or match["colon"] else symbol


def fields(line: str) -> list[str]:
    """The fields of a line, or none if they are ambiguous.

    A comma is a decimal mark only where spaces, tabs or semicolons separate the fields.
    """
    line = re.split("[#!]", line)[0].replace('"', " ")
    words = line.replace(";", " ").split()
    decimal = all(re.fullmatch(r"[^,]*|[^,.]*\d,\d[^,.]*", word) for word in words)
    if len(words) >= 4 and decimal:
        return [word.replace(",", ".") for word in words]
    words = line.replace(";", " ").replace(",", " ").split()
    # "O,0,5,1,2,0,3" could be three numbers with decimal commas.
    return [] if len(words) > 4 and "," in line and "." not in line else words


def atom_from(label: str, coordinates: list[str]) -> Atom | None:
    """An atom, if the words are an element and three finite numbers."""
    symbol = element(label)
    position = [parse_number(word) for word in coordinates]
    if symbol is None or len(position) != 3 or None in position:
        return None
    return symbol, tuple(x for x in position if x is not None)


def point_charge_from(words: list[str], scale: float = 1.0) -> PointCharge | None:
    """A point charge, if the words are "charge x y z". The position is multiplied by `scale`."""
    numbers = [x for word in words if (x := parse_number(word)) is not None]
    if not len(numbers) == len(words) == 4:
        return None
    charge, x, y, z = numbers
    return charge, (scale * x, scale * y, scale * z)


def no_atom(line: Line) -> LineError:
    """The error for a line that should hold an atom."""
    return LineError(
        line[0],
        f"cannot read {line[1].strip()[:80]!r} as an atom. Write an element's symbol or number "
        "and three finite coordinates, as in 'O 0.0 0.0 0.1173'.",
    )


def charge_and_spin(text: str, fragments: bool = False) -> tuple[int, int] | None:
    """The charge and n_up - n_down, if the line holds a charge and a multiplicity.

    Spaces, commas or slashes may separate them. With `fragments`, the charges and multiplicities
    of fragments may follow, as in Gaussian.
    """
    text = re.sub(r"[\s,/]+", " ", re.split("[#!]", text)[0]).strip()
    pattern = r"([+-]?\d{1,2})(?:\.0*)? \+?0?([1-9]\d?)(?:\.0*)?"
    if fragments:
        pattern += r"(?:(?: [+-]?\d -?[1-9]\d?)+)?"
    match = re.fullmatch(pattern, text, re.A)
    return (int(match[1]), int(match[2]) - 1) if match else None


def periodic(number: int) -> LineError:
    """The error for a crystal."""
    return LineError(
        number,
        "this describes a periodic crystal, not a molecule. To treat its atoms as a cluster, "
        "remove the cell.",
    )
