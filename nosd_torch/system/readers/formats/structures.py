"""Geometries in SDF and PDB files."""

import re
from collections import Counter
from itertools import takewhile

from pyscf.data import elements

from nosd_torch.system.readers.atoms import Frame, Line, LineError, element
from nosd_torch.system.readers.formats.statements import split_at
from nosd_torch.system.readers.text import parse_number

_VALENCE = {"B": 3, "C": 4, "N": 3, "O": 2, "F": 1, "Si": 4, "P": 3, "S": 2, "Cl": 1}
SDF_SIGNATURE = re.compile(r"[ \d]{6}[ \d]*V[23]000\s*$", re.I | re.A)  # the line of counts
PDB_SIGNATURE = re.compile(r"(ATOM  |HETATM)[ \d]{5}", re.A)
_PDB_ELECTRONS = re.compile(r"(REMARK|TITLE|COMPND).*\b(charge|mult\w*|spin)[\s=:]+[+-]?\d", re.I)
_SDF_PROPERTY = re.compile(r"M  (?!CHG|RAD|ISO|END)|A  ")  # those that are not understood
_DOUBLET_CODE = 4  # in the atom table, where the other codes stand for the charge 4 - code
_AROMATIC_BOND = 4
_NO_CELL = ["1.000", "1.000", "1.000"]  # the lengths in a CRYST1 record that is a placeholder
_HAS_CELL = "its periodic cell is ignored, and the atoms are treated as a molecule."
_NO_HYDROGEN = "hydrogen atoms seem to be left out. Only the atoms that are listed are used."


def _integers(line: Line, words: list[str]) -> list[int]:
    if not all(re.fullmatch(r"\s*[+-]?\d{1,6}\s*", word, re.A) for word in words):
        raise LineError(line[0], f"expected whole numbers in {line[1].strip()[:80]!r}.")
    return [int(word) for word in words]


def _sdf_marks(lines: list[Line], key: str) -> dict[int, int]:
    """The values by atom on lines such as "M  CHG  1   2  -1"."""
    rows = [_integers(x, x[1].split()[3:]) for x in lines if x[1].split()[:2] == ["M", key]]
    return {atom: value for row in rows for atom, value in zip(row[::2], row[1::2], strict=False)}


def _use_data_items(frame: Frame, lines: list[Line]) -> None:
    """Follow items such as "> <charge>" and "> <multiplicity>", whose value is on the next line."""
    for (_, heading), (_, text) in zip(lines, lines[1:], strict=False):
        item = re.match(r">.*<(.*)>", heading.lower())
        if not item:
            continue
        name = re.sub(r"[\W_]+", " ", item[1])
        value = parse_number(text.strip())
        whole = int(value) if value is not None and value.is_integer() else None
        if re.fullmatch(r"(.*\b(total|net|formal|molecular) ?)?charge", name):
            if whole is None or frame.charge not in (None, whole):
                frame.doubts["charge"] = f"its item <{item[1]}> does not fit its formal charges"
            frame.charge = whole
        elif re.search(r"multiplicity|\bmult\b", name) and whole is not None and whole > 0:
            if frame.spin not in (None, whole - 1):
                frame.doubts["spin"] = f"its item <{item[1]}> does not fit its radicals"
            frame.spin = whole - 1
        elif re.search(r"multiplicity|\b(mult|spin|unpaired)\b", name) and value != 0:
            frame.doubts["spin"] = f"its item <{item[1]}> speaks of the spin"


def _sdf_record(lines: list[Line]) -> Frame:
    at = next((k for k, (_, text) in enumerate(lines) if SDF_SIGNATURE.match(text)), 0)
    number, counts = lines[at]
    if "V2000" not in counts.upper() or not any(x.split() == ["M", "END"] for _, x in lines):
        raise LineError(number, "this is no whole V2000 record. Save the molecule as V2000 or XYZ.")
    n_atoms, n_bonds = _integers(lines[at], [counts[:3], counts[3:6]])
    table = lines[at + 1 :][:n_atoms]
    bonds = lines[at + 1 + n_atoms :][:n_bonds]
    rows = [text.split() for _, text in table]
    frame = Frame(unit="angstrom")
    isotopes = _sdf_marks(lines, "ISO")
    for k, (line, row) in enumerate(zip(table, rows, strict=True)):
        frame.add_atom(line, "".join(row[3:4]), row[:3])
        # Without "M  ISO", the table counts an isotope from the element's usual mass number.
        if not isotopes and (shift := _integers(line, row[4:5] or ["0"])[0]):
            usual = round(elements.MASSES[elements.charge(frame.atoms[k][0])])
            frame.set_mass(line[0], k, str(usual + shift))
    for atom, mass_number in isotopes.items():
        frame.set_mass(number, atom - 1, str(mass_number))
    atoms = frame.atoms
    if any(text[20:22] == "2D" for _, text in lines[:at]) and not any(x[2] for _, x in atoms):
        raise LineError(number, "this is a 2D drawing, not a geometry. Make 3D coordinates first.")
    codes = {k: _integers(table[k - 1], row[5:6] or ["0"])[0] for k, row in enumerate(rows, 1)}
    charges, radicals = _sdf_marks(lines, "CHG"), _sdf_marks(lines, "RAD")
    if not charges and not radicals:  # these lines replace the older codes
        charges = {k: 4 - code for k, code in codes.items() if code not in (0, _DOUBLET_CODE)}
        radicals = {k: 2 for k, code in codes.items() if code == _DOUBLET_CODE}
    orders: Counter[int] = Counter()
    for line in bonds:
        first, second, order = _integers(line, [line[1][k : k + 3] for k in (0, 3, 6)])
        orders.update(dict.fromkeys((first, second), order if order < _AROMATIC_BOND else 2))
    bare = any(
        orders[k] < _VALENCE.get(symbol, 0) and k not in charges | radicals
        for k, (symbol, _) in enumerate(atoms, 1)
    )
    spin = sum(max(0, multiplicity - 1) for multiplicity in radicals.values()) if radicals else None
    frame.charge, frame.spin = sum(charges.values()) or None, spin
    if bare:
        frame.remarks.append(_NO_HYDROGEN)
    properties = takewhile(lambda line: line[1].split() != ["M", "END"], lines[at + 1 :])
    frame.report_unknown(text for _, text in properties if _SDF_PROPERTY.match(text))
    _use_data_items(frame, lines[at + 1 :])
    return frame


def read_sdf(lines: list[Line]) -> list[Frame]:
    """One frame for each record, with its formal charges and radicals."""
    records = split_at(lines, r"\s*\${4}\s*$")
    return [_sdf_record(x) for x in records if any(text.strip() for _, text in x)]


def _pdb_label(line: Line) -> str:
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
    return label


def _pdb_charge(line: Line) -> int:
    """The formal charge in the last two columns: "2+", or as some programs write it "+2" or "+"."""
    mark = line[1][78:80].strip()
    if mark in ("", "0"):
        return 0
    if not re.fullmatch(r"\d?[+-]|[+-]\d", mark, re.A):
        raise LineError(line[0], f"{mark!r} in columns 79 to 80 is no charge. Write it as in '1+'.")
    size = int(mark.strip("+-") or 1)
    return -size if "-" in mark else size


def read_pdb(lines: list[Line]) -> list[Frame]:
    """One frame for each model, with its formal charges."""
    frames = []
    has_cell = any(x.startswith("CRYST1") and x.split()[1:4] != _NO_CELL for _, x in lines)
    on_electrons = [text for _, text in lines if _PDB_ELECTRONS.match(text)]
    for group in split_at(lines, "END"):
        records = [line for line in group if line[1].startswith(("ATOM ", "HETATM"))]
        if not records:
            continue
        frame = Frame(unit="angstrom", charge=sum(map(_pdb_charge, records)) or None)
        if has_cell:
            frame.remarks.append(_HAS_CELL)
        frame.report_unknown(on_electrons)
        for x in records:
            frame.add_atom(x, _pdb_label(x), [x[1][k : k + 8].strip() for k in (30, 38, 46)])
        symbols = {symbol for symbol, _ in frame.atoms}
        if symbols & set("CNO") and "H" not in symbols:
            frame.remarks.append(_NO_HYDROGEN)
        frames.append(frame)
    return frames
