"""Coordinate files of Turbomole and xtb."""

import re
from itertools import takewhile

from nosd_torch.readers.atoms import (
    Frame,
    Line,
    LineError,
    periodic,
    required_atom,
)
from nosd_torch.readers.formats.statements import uncommented


def is_turbomole(lines: list[Line]) -> bool:
    """A $coord group."""
    return any(text.lstrip().lower().startswith("$coord") for _, text in lines)


def read_turbomole(lines: list[Line]) -> list[Frame]:
    """The $coord group, with the charge and the unpaired electrons that xtb keeps beside it."""
    lines = [(n, x.strip().lower()) for n, x in uncommented(lines, "#") if x.strip()]
    at = next(k for k, (_, text) in enumerate(lines) if text.startswith("$coord"))
    for number, text in lines:
        if re.match(r"\$periodic\s+[1-3]|\$coord\s+frac", text):
            raise periodic(number)
    block = list(takewhile(lambda line: not line[1].startswith("$"), lines[at + 1 :]))
    if at + 1 + len(block) == len(lines):
        raise LineError(lines[-1][0], "there is no $end. The file may be truncated.")
    atoms = [required_atom(x, "".join(x[1].split()[3:4]), x[1].split()[:3]) for x in block]
    groups = " ".join(text for _, text in lines if text.startswith("$"))
    charge, spin = (
        int(match[1]) if (match := re.search(rf"(?:{key})\s*([+-]?\d{{1,3}})\b", groups)) else None
        for key in (r"\$chrg|\bcharge\s*=", r"\$spin|\bunpaired\s*=")
    )
    return [Frame(atoms, "angstrom" if "ang" in lines[at][1] else "bohr", charge, spin)]
