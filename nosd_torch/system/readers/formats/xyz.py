"""XYZ files, and PySCF's atom strings. The columns are worked out from all atoms of a frame."""

import re
from itertools import islice, takewhile

from pyscf.data import elements

from nosd_torch.limits import MAX_ATOMS
from nosd_torch.system.readers.atoms import Frame, Line, LineError, atom_from, element, no_atom
from nosd_torch.system.readers.constraints import Constraint
from nosd_torch.system.readers.formats.statements import charge_and_spin, periodic, unsupported
from nosd_torch.system.readers.text import parse_number

_COUNT = re.compile(r'[\s"]*\+?(\d{1,12})(?:\s+atoms?)?[\s,;"]*', re.I | re.A)
_STATEMENT = re.compile(r"charge|chrg|mult|spin|uhf|unpaired|unit|bohr|let\b|field", re.I)
_LATTICE_VECTOR = re.compile(r"\s*(tv|vec[123])\s", re.I)
_HARMLESS_COLUMN = re.compile(
    r"species|z|pos|\w*(forces?|veloc\w*|vel|momenta|mass\w*|energ\w*|dipoles?|ids?|tags?"
    r"|labels?|index|mask)"
)
_WHOLE = 0.05  # how near to a whole number a sum of partial charges must be to count as one


def _fields(line: str) -> list[str]:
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


def _atom_at(words: list[str], column: int) -> bool:
    return len(words) > column and bool(atom_from(words[column], words[column + 1 : column + 4]))


def _is_atom(text: str) -> bool:
    words = _fields(text)
    return _atom_at(words, 0) or (_atom_at(words, 1) and words[0].isdecimal())


def _one_atom_each(line: Line) -> list[Line]:
    """Split a line where semicolons separate atoms, as in PySCF, and not just fields."""
    pieces = [x for x in re.split("[#!]", line[1])[0].split(";") if x.strip(" \t'\"")]
    several = len(pieces) > 1 and _is_atom(pieces[0].strip(" '"))
    return [(line[0], x.strip(" '")) for x in pieces] if several else [line]


def _count(line: str) -> int | None:
    match = _COUNT.fullmatch(line)
    return int(match[1]) if match else None


def starts_with_count(lines: list[Line]) -> bool:
    """Whether a number of atoms comes first, and an atom follows it or the comment line."""
    filled = list(islice((text for _, text in lines if text.strip()), 3))
    return bool(filled) and _count(filled[0]) is not None and any(map(_is_atom, filled[1:]))


def _declared_columns(comment: str) -> dict[str, slice]:
    """The columns of each property that extended XYZ declares."""
    match = re.search(r'\bproperties\s*=\s*"?([\w:]+)', comment, re.I)
    words = match[1].lower().split(":") if match else []
    columns = {}
    end = 0
    for name, width in zip(words[::3], words[2::3], strict=False):
        start, end = end, end + (int(width) if re.fullmatch(r"\d{1,3}", width, re.A) else 1)
        columns[name] = slice(start, end)
    return columns


def _species_column(rows: list[list[str]]) -> int:
    """The column of the elements: 1 if column 0 only numbers the atoms, and otherwise 0."""
    numbered = bool(rows) and all(_atom_at(row, 1) and row[0].isdecimal() for row in rows)
    if not numbered or _count(rows[0][0]) is None:
        return 0
    consecutive = [row[0] for row in rows] == [str(int(rows[0][0]) + k) for k in range(len(rows))]
    return int(not _atom_at(rows[0], 0) or (consecutive and len(rows) > 1))


def _position_column(body: list[Line], rows: list[list[str]]) -> int:
    """The column of x in rows that start with the element: 2 behind nuclear charges, else 1."""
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
    if any(len(row) == 5 and x == z > 0 for row, x, z in zip(wide, first, charges, strict=True)):
        raise LineError(
            body[rows.index(wide[0])][0],
            "some atoms have their nuclear charge before three more numbers and others do not, so "
            "it is unclear which are the coordinates. Remove the other column. Write a ghost atom "
            "as 'ghost-H'; other nuclear charges are not supported.",
        )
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


def _column(rows: list[list[str]], column: int) -> list[float]:
    """The values in a column, where a true flag counts as 1 and anything else as 0."""
    words = ["".join(row[column : column + 1]) for row in rows]
    return [1.0 if word.lower() in ("t", "true") else parse_number(word) or 0.0 for word in words]


def _use_declared(frame: Frame, body: list[Line], declared: dict[str, slice]) -> None:
    """Use, ask about or report the further columns of extended XYZ."""
    rows = [_fields(text) for _, text in body]
    unknown = []
    for name, columns in declared.items():
        values = _column(rows, columns.start)
        if name in ("mass", "masses"):
            for atom, ((number, _), mass) in enumerate(zip(body, values, strict=True)):
                frame.set_mass(number, atom, repr(mass))
        elif name == "move_mask":
            moves = [_column(rows, k) for k in range(columns.start, columns.stop)] * 3
            for atom in range(len(rows)):
                if axes := "".join(x for x, y in zip("xyz", moves, strict=False) if not y[atom]):
                    frame.constraints.append(Constraint.on_position(atom, axes))
        elif "charge" in name or "magmom" in name:
            if round(sum(values)):
                reason = f"its column {name} adds up to {sum(values):.2f}"
                frame.doubts["charge" if "charge" in name else "spin"] = reason
        elif "ghost" in name:
            if any(values):
                frame.refusal = unsupported(f"ghost atoms in a column ({name}), not as 'ghost-H'")
        elif not _HARMLESS_COLUMN.fullmatch(name):
            unknown.append(f"the column {name}")
    frame.report_unknown(unknown)


def _review_undeclared(frame: Frame, extras: list[list[str]]) -> None:
    """Report words behind the coordinates, and a column that looks like the charges of an ion."""
    if words := [word for row in extras for word in row if parse_number(word) is None]:
        frame.report_unknown(words)
    elif all(len(row) == 1 for row in extras):
        values = _column(extras, 0)
        total = sum(values)
        fractional = not all(value.is_integer() for value in values)
        if fractional and round(total) and abs(total - round(total)) < _WHOLE:
            frame.remarks.append(
                f"its last column adds up to {total:.2f}, as the partial charges of an ion would. "
                "It is ignored."
            )


def _frame(comment: str, body: list[Line]) -> Frame:
    frame = Frame(comment=comment)
    rows = [_fields(text) for _, text in body]
    if declared := _declared_columns(comment):
        species = declared.get("species", declared.get("z", slice(0, 1))).start
        position = declared.get("pos", slice(1, 4)).start
    else:
        species = _species_column(rows)
        position = species + _position_column(body, [row[species:] for row in rows])
        if position == species + 2:
            frame.remarks.append("the number behind each element is taken as its nuclear charge.")
        _review_undeclared(frame, [row[position + 3 :] for row in rows])
    for line, row in zip(body, rows, strict=True):
        label = "".join(row[species : species + 1])
        frame.add_atom(line, label, row[position : position + 3])
        if re.match(r"\d+[a-z]", label, re.I):
            frame.remarks.append("a number in front of an element is taken as its mass number.")
    _use_declared(frame, body, declared)
    return frame


def _add_asides(frame: Frame, lines: list[Line]) -> None:
    """Add comments and statements around the atoms to the comment, and report stray lines."""
    unknown = []
    for number, text in lines:
        if _LATTICE_VECTOR.match(text):
            raise periodic(number)
        is_comment = text.lstrip().startswith("#")
        if is_comment or _STATEMENT.search(text):
            frame.comment = f"{frame.comment} {text}"
        if not is_comment:
            unknown.append(text)
    if unknown:
        frame.remarks.append(
            f"what follows its last atom is no part of an XYZ file: {unknown[0].strip()[:40]!r}. "
            "It is ignored, apart from any charge or multiplicity."
        )


def _has_comment(lines: list[Line], at: int, count: int) -> bool:
    """Whether a comment follows the count. It may be missing, or may itself look like an atom."""
    if at + 1 == len(lines):
        return False
    if lines[at + 1][0] != lines[at][0] + 1:
        return not _is_atom(lines[at + 1][1])
    atoms = [_is_atom(text) for _, text in lines[at + 1 : at + count + 2]]
    return not (all(atoms[:count]) and sum(atoms) == count)


def _counted_frame(lines: list[Line], at: int, count: int) -> tuple[Frame, int]:
    """The frame whose count stands at index `at`, and the index of the next count."""
    number = lines[at][0]
    if not 0 < count <= MAX_ATOMS:
        raise LineError(number, f"a geometry must have 1 to {MAX_ATOMS} atoms.")
    comment = ""
    if _has_comment(lines, at, count):
        at += 1
        comment = lines[at][1]
    end = at + 1
    while end < len(lines) and _count(lines[end][1]) is None:
        end += 1
    body, trailer = lines[at + 1 : end][:count], lines[at + 1 + count : end]
    frame = _frame(comment, body)
    if len(body) != count:
        raise LineError(
            number,
            f"the count declares {count} atoms, but {len(body)} follow. Correct the count, "
            "or restore the missing lines.",
        )
    for number, text in trailer:
        if _atom_at(_fields(text), 0):
            raise LineError(
                number, f"more atoms follow than the count of {count} declares. Correct the count."
            )
    _add_asides(frame, trailer)
    return frame, end


def read_xyz(lines: list[Line]) -> list[Frame]:
    """All frames. Without a count, the file is one frame."""
    lines = [x for line in lines if line[1].strip(' \t,;"') for x in _one_atom_each(line)]
    preamble = list(takewhile(lambda line: line[1].lstrip().startswith("#"), lines))
    lines = lines[len(preamble) :]
    frames = []
    if lines and _count(lines[0][1]) is None:
        stated = charge_and_spin(lines[0][1])
        frames.append(_frame("", lines[1:] if stated else lines))
        frames[0].charge, frames[0].spin = stated or (None, None)
    at = 0
    while at < len(lines) and (count := _count(lines[at][1])) is not None:
        frame, at = _counted_frame(lines, at, count)
        frames.append(frame)
    for frame in frames:
        _add_asides(frame, preamble)
    return frames
