"""Tell the format of a geometry from its content."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from nosd_torch.system.readers.atoms import Frame, Line
from nosd_torch.system.readers.foreign import refuse_foreign_text
from nosd_torch.system.readers.formats import (
    gaussian,
    molden,
    orca,
    outputs,
    psi4,
    structures,
    turbomole,
    xyz,
)

_SIGNATURE_CHARACTERS = 1 << 18  # how far into a file the signature of a format is looked for


def numbered_lines(text: str) -> list[Line]:
    """The lines of a text, counted from 1."""
    return list(enumerate(text.split("\n"), 1))


def _has(signature: re.Pattern[str], lines: list[Line]) -> bool:
    return any(signature.match(text) for _, text in lines)


def reader_for(path: Path, text: str) -> Callable[[list[Line]], list[Frame]]:
    """The function that reads this text. A known format that has none is refused by name.

    The order matters. The free text of an SDF, XYZ or Molden file may name a program, an output
    file echoes its input, and the loosest formats would accept parts of the foreign ones.
    """
    lines = numbered_lines(text)
    start = text[:_SIGNATURE_CHARACTERS]
    if _has(structures.SDF_SIGNATURE, lines[:5]):
        return structures.read_sdf
    if xyz.starts_with_count(lines):
        return xyz.read_xyz
    program = outputs.program_of(start)
    if _has(molden.SIGNATURE, lines) and (program is None or text.lstrip().startswith("[")):
        return molden.read_molden
    if program is not None:
        return partial(outputs.read_output, path, program)
    if _has(turbomole.SIGNATURE, lines):
        return turbomole.read_turbomole
    if _has(orca.SIGNATURE, lines):
        return partial(orca.read_orca, path.parent)
    if gaussian.is_gaussian(lines):
        return gaussian.read_gaussian
    if _has(psi4.SIGNATURE, lines):
        return psi4.read_psi4
    refuse_foreign_text(path, start)
    if _has(structures.PDB_SIGNATURE, lines):
        return structures.read_pdb
    if psi4.is_bare_molecule(lines):
        return psi4.read_bare_molecule
    return xyz.read_xyz
