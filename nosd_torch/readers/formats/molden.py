"""Geometries in Molden files."""

import re
from dataclasses import replace
from itertools import takewhile

from pyscf.data import elements

from nosd_torch.readers.atoms import Frame, Line, LineError, required_atom
from nosd_torch.readers.formats.structures import _integers
from nosd_torch.readers.text import parse_number


def is_molden(lines: list[Line]) -> bool:
    """An [Atoms] section."""
    return any(text.lstrip().lower().startswith("[atoms]") for _, text in lines)


def _molden_section(lines: list[Line], name: str) -> list[Line]:
    at = next((k for k, (_, text) in enumerate(lines) if text.startswith(name)), len(lines))
    return list(takewhile(lambda line: not line[1].startswith("["), lines[at + 1 :]))


def _molden_electrons(lines: list[Line]) -> tuple[float, float | None]:
    """The sum of the occupations, and n_up - n_down if they tell it."""
    spins, occupations = (
        [text.partition("=")[2].strip() for _, text in lines if text.startswith(key)]
        for key in ("spin", "occup")
    )
    values = [parse_number(word) or 0.0 for word in occupations]
    if "beta" in spins:
        signed = zip(spins, values, strict=False)
        return sum(values), sum(-x if spin == "beta" else x for spin, x in signed)
    return sum(values), values.count(1) if set(values) <= {0, 1, 2} else None


def read_molden(lines: list[Line]) -> list[Frame]:
    """The atoms, with the charge and the spin that the occupations imply."""
    lines = [(n, text.strip().lower()) for n, text in lines if text.strip()]
    number, heading = next(line for line in lines if line[1].startswith("[atoms]"))
    unit = re.search(r"\bau\b|bohr|ang", heading)
    if not unit:
        raise LineError(number, "[Atoms] names no unit. Write (AU) or (Angs) behind it.")
    table = _molden_section(lines, "[atoms]")
    atoms = [required_atom(x, x[1].split()[0], x[1].split()[3:6]) for x in table]
    frame = Frame(atoms, "angstrom" if unit[0] == "ang" else "bohr")
    electrons, spin = _molden_electrons(_molden_section(lines, "[mo]"))
    if not electrons:
        return [frame]
    charge = sum(elements.charge(symbol) for symbol, _ in atoms) - electrons
    listed = [_integers(line, line[1].split()[2:3])[0] for line in table]
    cored = listed != [elements.charge(s) for s, _ in atoms] or _molden_section(lines, "[core]")
    charge = sum(listed) - electrons if cored else charge
    if abs(charge - round(charge)) > 0.01 or not -3 < charge < 2:  # the list may lack the core
        return [replace(frame, doubt=f"its occupations add up to {electrons:g} electrons")]
    frame = replace(frame, charge=round(charge), spin=None if spin is None else round(spin))
    if frame.charge or frame.spin:
        remark = f"the occupations imply charge {frame.charge} and spin {frame.spin or 0}."
        return [replace(frame, remark=remark)]
    return [frame]
