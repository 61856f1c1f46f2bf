"""What all geometry readers share: atoms' labels, and a geometry as its file states it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from pyscf.data import elements

from nosd_torch.system.readers.constraints import Constraint
from nosd_torch.system.readers.text import parse_number, parse_numbers

Atom = tuple[str, tuple[float, ...]]
PointCharge = tuple[float, tuple[float, float, float]]  # in units of e, and its position
Unit = Literal["angstrom", "bohr"]
Line = tuple[int, str]  # its number, and its text

_SYMBOLS = {symbol.upper(): symbol for symbol in elements.ELEMENTS[1:]} | {"D": "H", "T": "H"}
_FORCE_FIELD = {"OW": "O", "HW": "H", "OH": "O"}
_MASS_NUMBERS = {"D": "2", "T": "3"}
_MAX_QUOTED = 6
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

    def report_unknown(self, texts: Iterable[str]) -> None:
        """Remark on the keywords or lines that the reader does not know, if there are any."""
        quoted = [repr(text.strip()[:40]) for text in dict.fromkeys(texts)]
        more = f" and {len(quoted) - _MAX_QUOTED} more" if len(quoted) > _MAX_QUOTED else ""
        if quoted:
            self.remarks.append(
                f"the reader does not understand {', '.join(quoted[:_MAX_QUOTED])}{more}, and "
                "ignores it. Check that it changes neither the geometry nor the Hamiltonian."
            )

    def report_left_out(self, what: str) -> None:
        """Remark on a part of the other program's model that the Hamiltonian will lack."""
        self.remarks.append(f"the file asks for {what}, which is left out of the Hamiltonian.")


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


def atom_from(label: str, coordinates: list[str]) -> Atom | None:
    """An atom, if the words are an element and three finite numbers."""
    symbol, position = element(label), parse_numbers(coordinates)
    return (symbol, tuple(position)) if symbol and len(position) == 3 else None


def no_atom(line: Line) -> LineError:
    """The error for a line that should hold an atom."""
    return LineError(
        line[0],
        f"cannot read {line[1].strip()[:80]!r} as an atom. Write an element's symbol or number "
        "and three finite coordinates, as in 'O 0.0 0.0 0.1173'.",
    )
