"""Geometries in SDF and PDB files."""

import re
from collections import Counter
from itertools import groupby

from nosd_torch.readers.atoms import Atom, Frame, Line, LineError, element, required_atom

_VALENCE = {"B": 3, "C": 4, "N": 3, "O": 2, "F": 1, "Si": 4, "P": 3, "S": 2, "Cl": 1}
_SDF_COUNTS = re.compile(r"[ \d]{6}[ \d]*V[23]000\s*", re.I | re.A)
_PDB_ATOM = re.compile(r"(ATOM  |HETATM)[ \d]{5}", re.A)
_NO_HYDROGEN = "hydrogen atoms seem to be left out. Only the atoms that are listed are used."


def _integers(line: Line, words: list[str]) -> list[int]:
    if not all(re.fullmatch(r"\s*[+-]?\d{1,6}\s*", word, re.A) for word in words):
        raise LineError(line[0], f"expected whole numbers in {line[1].strip()[:80]!r}.")
    return [int(word) for word in words]


def is_sdf(lines: list[Line]) -> bool:
    """A line of counts that ends in the version."""
    return any(_SDF_COUNTS.fullmatch(text) for _, text in lines[:5])


def _sdf_marks(lines: list[Line], key: str) -> dict[int, int]:
    """The values by atom on lines such as "M  CHG  1   2  -1"."""
    rows = [_integers(x, x[1].split()[3:]) for x in lines if x[1].split()[:2] == ["M", key]]
    return {atom: value for row in rows for atom, value in zip(row[::2], row[1::2], strict=False)}


def _sdf_record(lines: list[Line]) -> Frame:
    at = next((k for k, (_, text) in enumerate(lines) if _SDF_COUNTS.fullmatch(text)), 0)
    number, counts = lines[at]
    if "V2000" not in counts.upper() or not any(x.split() == ["M", "END"] for _, x in lines):
        raise LineError(number, "this is no whole V2000 record. Save the molecule as V2000 or XYZ.")
    n_atoms, n_bonds = _integers(lines[at], [counts[:3], counts[3:6]])
    table, bonds = lines[at + 1 :][:n_atoms], lines[at + 1 + n_atoms :][:n_bonds]
    rows = [text.split() for _, text in table]
    atoms = [
        required_atom(x, "".join(row[3:4]), row[:3]) for x, row in zip(table, rows, strict=True)
    ]
    if any(text[20:22] == "2D" for _, text in lines[:at]) and not any(x[2] for _, x in atoms):
        raise LineError(number, "this is a 2D drawing, not a geometry. Make 3D coordinates first.")
    codes = {k: _integers(table[k - 1], row[5:6] or ["0"])[0] for k, row in enumerate(rows, 1)}
    charges, radicals = _sdf_marks(lines, "CHG"), _sdf_marks(lines, "RAD")
    if not charges and not radicals:  # these lines replace the older codes
        charges = {k: 4 - code for k, code in codes.items() if code not in (0, 4)}
        radicals = {k: 2 for k, code in codes.items() if code == 4}
    orders: Counter[int] = Counter()
    for line in bonds:
        first, second, order = _integers(line, [line[1][k : k + 3] for k in (0, 3, 6)])
        orders.update(dict.fromkeys((first, second), order if order < 4 else 2))
    bare = any(
        orders[k] < _VALENCE.get(symbol, 0) and k not in charges | radicals
        for k, (symbol, _) in enumerate(atoms, 1)
    )
    spin = sum(max(0, multiplicity - 1) for multiplicity in radicals.values()) if radicals else None
    return Frame(
        atoms,
        "angstrom",
        sum(charges.values()) or None,
        spin,
        remark=_NO_HYDROGEN if bare else None,
    )


def read_sdf(lines: list[Line]) -> list[Frame]:
    """One frame for each record, with its formal charges and radicals."""
    records = [list(x) for ends, x in groupby(lines, lambda x: x[1].strip() == "$$$$") if not ends]
    return [_sdf_record(x) for x in records if any(text.strip() for _, text in x)]


def is_pdb(lines: list[Line]) -> bool:
    """ATOM or HETATM records."""
    return any(_PDB_ATOM.match(text) for _, text in lines)


def _pdb_atom(line: Line) -> Atom:
    text = line[1].ljust(80)
    if text[16] not in " A":
        raise LineError(line[0], "this atom has several locations. Keep one of them.")
    label, name = text[76:78].strip(), text[12:16].strip()
    if not label.isalpha():  # a name then has its element right-aligned in two columns
        label = text[12:14].strip(" 0123456789")
        if len(label) == 2 and (len(name) == 4 or not element(label)):
            label = label[0]
        elif len(label) == 2 and label.isupper() and label[0] in "CHNO" and label != "CL":
            raise LineError(
                line[0],
                f"the name {name!r} fits two elements. Write its symbol in columns 77 to 78.",
            )
    return required_atom(line, label, [text[k : k + 8].strip() for k in (30, 38, 46)])


def read_pdb(lines: list[Line]) -> list[Frame]:
    """One frame for each model, with its formal charges."""
    frames = []
    for _, group in groupby(lines, lambda line: line[1].startswith("END")):
        records = [line for line in group if _PDB_ATOM.match(line[1])]
        atoms = [_pdb_atom(line) for line in records]
        marks = [re.fullmatch(r"(\d)([+-])", text[78:80], re.A) for _, text in records]
        charge = sum(int(mark[2] + mark[1]) for mark in marks if mark)
        symbols = {symbol for symbol, _ in atoms}
        bare = symbols & set("CNO") and "H" not in symbols
        frames += [
            Frame(atoms, "angstrom", charge or None, remark=_NO_HYDROGEN if bare else None)
        ] * bool(atoms)
    return frames
