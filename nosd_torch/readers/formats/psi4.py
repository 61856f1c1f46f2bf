"""Input files of Psi4."""

import re
from itertools import takewhile

from nosd_torch.readers.atoms import (
    Frame,
    Line,
    LineError,
    charge_and_spin,
)
from nosd_torch.readers.formats.statements import BOHR, uncommented
from nosd_torch.readers.formats.zmatrix import is_zmatrix, read_block

_PSI4_START = re.compile(r"\s*molecule\b[\w\s]*\{", re.I)
_PSI4_OPTION = re.compile(r"\s*(symmetry\b.*|no_?com|no_?reorient|units?[\s=]+(\S+))\s*", re.I)


def is_psi4(lines: list[Line]) -> bool:
    """A molecule block, or what would stand in one. That includes a bare Z-matrix."""
    filled = [x for x in uncommented(lines, "#") if x[1].strip()]
    if not filled or filled[0][1].strip().isdecimal():  # the count of an XYZ file
        return False
    marked = any(
        _PSI4_START.match(x) or _PSI4_OPTION.fullmatch(x) or x.strip() == "--" for _, x in filled
    )
    return marked or is_zmatrix(filled[charge_and_spin(filled[0][1]) is not None :])


def _psi4_molecule(lines: list[Line]) -> Frame:
    """Fragments add their charges and, as in Psi4, their spins, unless a total stands first."""
    block: list[Line] = []
    stated: list[tuple[int, int]] = []
    unit = total = None
    for number, text in lines:
        if option := _PSI4_OPTION.fullmatch(text):
            if option[2]:
                unit = "bohr" if re.fullmatch(BOHR, option[2], re.I) else "angstrom"
        elif text.strip() == "--":
            total = stated[0] if stated and not block else total
        elif len(text.split()) == 2 and (found := charge_and_spin(text)):
            total = stated[0] if stated and not block else total
            stated.append(found)
        else:
            block.append((number, text))
    if not stated:
        return Frame(read_block(block), unit)
    charge, spin = total or map(sum, zip(*stated, strict=True))
    return Frame(read_block(block), unit, charge, spin)


def read_psi4(lines: list[Line]) -> list[Frame]:
    """One frame for each molecule block, or one for a file without any."""
    lines, frames = uncommented(lines, "#"), []
    for at, (number, text) in enumerate(lines):
        if _PSI4_START.match(text):
            block = list(takewhile(lambda line: line[1].strip() != "}", lines[at + 1 :]))
            if at + 1 + len(block) == len(lines):
                raise LineError(number, "no line with a brace ends this molecule. Add one.")
            frames.append(_psi4_molecule(block))
    return frames or [_psi4_molecule(lines)]
