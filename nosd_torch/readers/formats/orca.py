"""Input files of ORCA."""

import re
from itertools import takewhile

from nosd_torch.readers.atoms import (
    Frame,
    Line,
    LineError,
)
from nosd_torch.readers.formats.statements import stated_electrons, uncommented
from nosd_torch.readers.formats.zmatrix import read_block

_ORCA_START = re.compile(r"\s*\*\s*(xyz|int|internal|gzmt)(file)?\b(.*)", re.I)


def is_orca(lines: list[Line]) -> bool:
    """A line such as "* xyz 0 1"."""
    return any(_ORCA_START.match(text) for _, text in lines)


def _orca_internal(line: Line, index: int) -> Line:
    """From three anchors and then three values to the order of a Z-matrix."""
    label, *rest = line[1].split()
    pairs = list(zip(rest[:3], rest[3:], strict=False))[:index]
    return line[0], " ".join([label, *(word for pair in pairs for word in pair)])


def read_orca(lines: list[Line]) -> list[Frame]:
    """One frame for each block between asterisks."""
    lines, frames = [x for x in uncommented(lines, "#") if x[1].strip()], []
    bohr = any(re.search(r"^\s*!.*\bbohrs\b|\bunits\s+bohrs\b", text, re.I) for _, text in lines)
    for at, (number, text) in enumerate(lines):
        if not (start := _ORCA_START.match(text)):
            continue
        if start[2]:
            raise LineError(
                number, "the geometry is in another file. Pass that one, with --charge and --spin."
            )
        block = list(takewhile(lambda line: "*" not in line[1], lines[at + 1 :]))
        closing = lines[at + 1 + len(block) :][:1]
        if not closing:
            raise LineError(number, "no asterisk ends this geometry. The file may be truncated.")
        block += [(n, x.partition("*")[0]) for n, x in closing if x.partition("*")[0].strip()]
        block = [(n, re.sub(r"\(\d+\)|\$", "", x).replace(" :", ":")) for n, x in block]
        if start[1].lower().startswith("int"):
            block = [_orca_internal(line, k) for k, line in enumerate(block)]
        unit = "bohr" if bohr else "angstrom"
        frames.append(Frame(read_block(block), unit, *stated_electrons((number, start[3]))))
    return frames
