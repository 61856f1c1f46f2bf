"""XYZ files, and PySCF's atom strings. The columns are worked out from all atoms of a frame."""

import re
from itertools import takewhile

from pyscf.data import elements

from nosd_torch.limits import MAX_ATOMS
from nosd_torch.readers.atoms import (
    Frame,
    Line,
    LineError,
    atom_from,
    element,
    fields,
    no_atom,
    required_atom,
)
from nosd_torch.readers.text import parse_number


def _atom_at(words: list[str], column: int) -> bool:
    return (
        len(words) > column + 3
        and atom_from(words[column], words[column + 1 : column + 4]) is not None
    )


def _is_atom(text: str) -> bool:
    words = fields(text)
    return _atom_at(words, 0) or (_atom_at(words, 1) and words[0].isdecimal())


def _one_atom_each(line: Line) -> list[Line]:
    """Semicolons part atoms in PySCF, and fields in a spreadsheet."""
    pieces = [x for x in re.split("[#!]", line[1])[0].split(";") if x.strip(" \t'\"")]
    several = len(pieces) > 1 and _is_atom(pieces[0].strip(" '"))
    return [(line[0], x.strip(" '")) for x in pieces] if several else [line]


def _count(line: str) -> int | None:
    match = re.fullmatch(r'[\s"]*\+?(\d{1,12})(?:\s+atoms?)?[\s,;"]*', line, re.I | re.A)
    return int(match[1]) if match else None


def _declared_columns(comment: str) -> tuple[int, int] | None:
    """Where extended XYZ says that the species and the position stand."""
    match = re.search(r'\bproperties\s*=\s*"?([\w:]+)', comment, re.I)
    if not match:
        return None
    parts, starts, column = match[1].lower().split(":"), {}, 0
    for name, width in zip(parts[::3], parts[2::3], strict=False):
        starts[name] = column
        column += int(width) if width.isdecimal() and len(width) < 4 else 1
    return starts.get("species", starts.get("z", 0)), starts.get("pos", 1)


def _species_column(rows: list[list[str]]) -> int:
    """The second, if the first only numbers the atoms."""
    numbered = bool(rows) and all(_atom_at(row, 1) and row[0].isdecimal() for row in rows)
    if not numbered or len(rows[0][0]) > 6:
        return 0
    consecutive = [row[0] for row in rows] == [str(int(rows[0][0]) + k) for k in range(len(rows))]
    return int(not _atom_at(rows[0], 0) or (consecutive and len(rows) > 1))


def _position_column(body: list[Line], rows: list[list[str]]) -> int:
    """Counted from the species, with which each row starts: 2 behind nuclear charges, else 1."""
    for line, row in zip(body, rows, strict=True):
        if not _atom_at(row, 0):
            raise no_atom(line)
        if any(_atom_at(row, k) and parse_number(row[k]) is None for k in range(4, len(row))):
            raise LineError(line[0], "this line holds more than one atom. Give each its own.")
    wide = [row for row in rows if len(row) > 4 and parse_number(row[4]) is not None]
    first = [parse_number(row[1]) or 0.0 for row in wide]
    charges = [elements.charge(element(row[0])) for row in wide]
    if wide and len(wide) == len(rows) and first == charges:
        return 2
    if len(rows) > 1 and wide and all(x.is_integer() for x in first):
        like_charges = min(first) > 0
        like_flags = all("." not in row[1] for row in wide) and any("." in row[4] for row in wide)
        if like_charges or like_flags:
            raise LineError(
                body[rows.index(wide[0])][0],
                "the first number of each atom is whole, and three more follow, so it is unclear "
                "which are the coordinates. Remove the other column.",
            )
    return 1


def _frame(comment: str, body: list[Line]) -> Frame:
    rows, declared, remark = [fields(text) for _, text in body], _declared_columns(comment), None
    if declared:
        species, position = declared
    else:
        species = _species_column(rows)
        position = species + _position_column(body, [row[species:] for row in rows])
        if position == species + 2:
            remark = "the number behind each element is taken as its nuclear charge."
    atoms = [
        required_atom(line, "".join(row[species : species + 1]), row[position : position + 3])
        for line, row in zip(body, rows, strict=True)
    ]
    return Frame(atoms, comment=comment, remark=remark)


def _has_comment(lines: list[Line], at: int, count: int) -> bool:
    """Whether a comment follows the count. It may be missing, or may itself look like an atom."""
    if at + 1 == len(lines):
        return False
    if lines[at + 1][0] != lines[at][0] + 1:
        return not _is_atom(lines[at + 1][1])
    atoms = [_is_atom(text) for _, text in lines[at + 1 : at + count + 2]]
    return not (all(atoms[:count]) and sum(atoms) == count)


def read_xyz(lines: list[Line]) -> list[Frame]:
    """All frames. Without a count, the file is one frame."""
    lines = [x for line in lines if line[1].strip(' \t,;"') for x in _one_atom_each(line)]
    while lines and lines[0][1].lstrip().startswith("#"):
        lines.pop(0)
    if lines and _count(lines[0][1]) is None:
        headed = re.fullmatch(r"\s*[+-]?\d[\s,]+\d\s*", lines[0][1])  # charge and multiplicity
        return [_frame(lines[0][1], lines[1:]) if headed else _frame("", lines)]
    frames: list[Frame] = []
    at = 0
    while at < len(lines):
        (number, text), count = lines[at], _count(lines[at][1])
        if count is None:  # a trailer, as in QM9, unless it holds more atoms
            if _atom_at(fields(text), 0):
                raise LineError(
                    number,
                    f"more atoms follow than the count of {len(frames[-1].atoms)} declares. "
                    "Correct the count.",
                )
            at += 1
            continue
        if not 0 < count <= MAX_ATOMS:
            raise LineError(number, f"a geometry must have 1 to {MAX_ATOMS} atoms.")
        commented = _has_comment(lines, at, count)
        comment, at = lines[at + 1][1] if commented else "", at + 1 + commented
        body = list(takewhile(lambda line: _count(line[1]) is None, lines[at : at + count]))
        frames.append(_frame(comment, body))
        if len(body) != count:
            raise LineError(
                number,
                f"the count declares {count} atoms, but {len(body)} follow. Correct the count, "
                "or restore the missing lines.",
            )
        at += count
    return frames
