"""What all geometry readers share: labels, fields, and a geometry as its file states it."""

import re
from dataclasses import dataclass

from pyscf.data import elements

from nosd_torch.readers.text import parse_number

Atom = tuple[str, tuple[float, ...]]
Line = tuple[int, str]  # its number, and its text

_SYMBOLS = {symbol.upper(): symbol for symbol in elements.ELEMENTS[1:]} | {"D": "H", "T": "H"}
_FORCE_FIELD = {"OW": "O", "HW": "H", "OH": "O"}
_LABEL = re.compile(r"(@|gh(?:ost)?[-_(]|x[-_])?([a-z]{1,2})[_-]?\d*[)']?(:)?", re.I | re.A)


class LineError(Exception):
    """A line's number and what is wrong there. The caller knows the file."""


@dataclass(frozen=True)
class Frame:
    """Atoms in the file's unit. None stands for what the file does not state."""

    atoms: list[Atom]
    unit: str | None = None
    charge: int | None = None
    spin: int | None = None
    comment: str | None = None  # free text, which may speak of all three
    doubt: str | None = None  # why the charge must come from the user
    remark: str | None = None  # what was inferred, for the user to check


def element(label: str) -> str | None:
    """The symbol that a label or an atomic number stands for. Ghosts are named "ghost-H"."""
    if re.fullmatch(r"\d{1,3}(\.0*)?", label, re.A):
        number = int(float(label))
        return str(elements.ELEMENTS[number]) if 0 < number < len(elements.ELEMENTS) else None
    match = _LABEL.fullmatch(label)
    symbol = match and (_SYMBOLS | _FORCE_FIELD).get(match[2].upper())
    if not match or not symbol:
        return None
    return f"ghost-{symbol}" if match[1] or match[3] else symbol


def fields(line: str) -> list[str]:
    """Commas are decimal marks only where spaces, tabs or semicolons part the fields."""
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
    symbol, position = element(label), [parse_number(word) for word in coordinates]
    if symbol is None or len(position) != 3 or None in position:
        return None
    return symbol, tuple(x for x in position if x is not None)


def no_atom(line: Line) -> LineError:
    """The error for a line that should hold an atom."""
    return LineError(
        line[0],
        f"cannot read {line[1].strip()[:80]!r} as an atom. Write an element's symbol or number "
        "and three finite coordinates, as in 'O 0.0 0.0 0.1173'.",
    )


def required_atom(line: Line, label: str, coordinates: list[str]) -> Atom:
    """The atom that these words of a line must hold."""
    atom = atom_from(label, coordinates)
    if atom is None:
        raise no_atom(line)
    return atom


def charge_and_spin(text: str) -> tuple[int, int] | None:
    """From a line of a charge and a multiplicity, perhaps followed by those of fragments."""
    match = re.fullmatch(
        r"\s*([+-]?\d{1,2})[\s,]+([1-9]\d?)([\s,]+[+-]?\d[\s,]+-?\d)*\s*", text, re.A
    )
    return (int(match[1]), int(match[2]) - 1) if match else None


def periodic(number: int) -> LineError:
    """The error for a crystal."""
    return LineError(
        number,
        "this describes a periodic crystal, not a molecule. To treat its atoms as a cluster, "
        "remove the cell.",
    )
