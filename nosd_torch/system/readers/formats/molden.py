"""Molden files: the atoms, and the charge and the spin that the occupations imply."""

import re

from pyscf.data import elements

from nosd_torch.system.readers.atoms import Frame, Line, LineError
from nosd_torch.system.readers.formats import statements
from nosd_torch.system.readers.formats.statements import Vocabulary, unsupported
from nosd_torch.system.readers.text import parse_number

SIGNATURE = re.compile(r"\s*\[atoms\]", re.I)
_SECTIONS = Vocabulary(
    refused={},
    reported={r"\[(core|pseudo|nval)\]": statements.CORE_POTENTIAL},
    harmless=(
        r"\[(molden format|title|atoms|n_atoms|gto|sto|mo|(\d+[dfgh])+|charge|freq|n_freq|int"
        r"|fr-coord|fr-norm-coord|scfconv|geoconv|program|molpro variables)\]"
    ),
)
_CORE_SIZES = (2, 10, 18, 28, 36, 46, 54, 60, 68, 78, 92)  # of common core potentials
# Other charges more likely mean that the file lists only some of the occupied orbitals.
_PLAUSIBLE_CHARGES = range(-2, 2)
_ROUNDING = 0.01  # of a sum of occupations


def _sections(lines: list[Line]) -> dict[str, list[Line]]:
    """The lines of each section in lower case, from its heading on."""
    sections: dict[str, list[Line]] = {}
    for heading, body in statements.headed_groups(lines, r"\[.*\]"):
        name = heading[1].partition("]")[0] + "]"
        if name == "[atoms]" and name in sections:
            raise LineError(heading[0], "this is a second [Atoms] section. Keep one.")
        sections.setdefault(name, []).extend([heading, *body])
    return sections


def _add_atom(frame: Frame, line: Line) -> int:
    """Add an atom, and return the number of electrons that a core potential takes from it.

    The line holds a label, a running number, the nuclear charge and the position.
    """
    words = line[1].split()
    frame.add_atom(line, words[0], words[3:6])
    symbol, position = frame.atoms[-1]
    listed = parse_number(words[2])
    if listed == 0 or symbol.startswith("ghost"):
        frame.atoms[-1] = "ghost-" + symbol.removeprefix("ghost-"), position
        return 0
    for core in (0, *_CORE_SIZES):
        if listed == elements.charge(symbol) - core > 0:
            return core
    raise LineError(line[0], unsupported(f"{statements.NUCLEAR_CHARGE} ({words[2]} for {symbol})"))


def _occupations(lines: list[Line]) -> tuple[list[float], list[float]]:
    """The occupations of the orbitals that are marked alpha, and of those marked beta."""
    spins = [text.partition("=")[2].strip() for _, text in lines if text.startswith("spin")]
    values = []
    for number, text in lines:
        if text.startswith("occup"):
            if (value := parse_number(text.partition("=")[2].strip())) is None:
                raise LineError(number, f"expected an occupation in {text[:40]!r}.")
            values.append(value)
    if "beta" not in spins:
        return values, []
    if len(spins) != len(values):
        raise LineError(lines[0][0], "some orbitals lack Spin= or Occup=. Write the file again.")
    marked = list(zip(spins, values, strict=True))
    return [x for spin, x in marked if spin != "beta"], [x for spin, x in marked if spin == "beta"]


def _spin(alpha: list[float], beta: list[float]) -> int | None:
    """n_up - n_down, if the occupations prove it."""
    if beta:
        difference = sum(alpha) - sum(beta)
        return round(difference) if abs(difference - round(difference)) < _ROUNDING else None
    if set(alpha) <= {0, 1, 2}:
        return alpha.count(1)
    # A natural orbital of occupation n holds at most min(n, 2 - n) unpaired electrons. The next
    # multiplicity needs two more than the lowest, so fewer than one more safely rules it out.
    lowest = round(sum(alpha)) % 2
    unpaired = sum(abs(min(n, 2 - n)) for n in alpha)
    return lowest if unpaired < lowest + 1 else None


def _set_electrons(frame: Frame, orbitals: list[Line], core: int | None) -> None:
    """Set the charge and the spin. `core` counts the electrons in core potentials, if known."""
    alpha, beta = _occupations(orbitals)
    electrons = sum(alpha) + sum(beta)
    if not electrons:
        return
    charge = sum(elements.charge(symbol) for symbol, _ in frame.atoms) - (core or 0) - electrons
    whole = abs(charge - round(charge)) < _ROUNDING
    if core is not None and whole and round(charge) in _PLAUSIBLE_CHARGES:
        frame.charge = round(charge)
    else:
        frame.doubts["charge"] = f"its occupations add up to {electrons:g} electrons"
    frame.spin = _spin(alpha, beta)
    if frame.spin is None:
        frame.doubts["spin"] = "its fractional occupations fit more than one multiplicity"
    for name, value in (("charge", frame.charge), ("spin", frame.spin)):
        if value:
            frame.remarks.append(f"the occupations imply {name} {value}.")


def read_molden(lines: list[Line]) -> list[Frame]:
    """The one frame of a Molden file. An atom of nuclear charge 0 is a ghost."""
    sections = _sections(lines)
    if "[cell]" in sections:
        raise statements.periodic(sections["[cell]"][0][0])
    (number, heading), *table = sections["[atoms]"]
    unit = re.search(r"\bau\b|a\.u\.|bohr|ang", heading)
    if not unit:
        raise LineError(number, "[Atoms] names no unit. Write (AU) or (Angs) behind it.")
    frame = Frame(unit="angstrom" if unit[0] == "ang" else "bohr")
    core = sum(_add_atom(frame, line) for line in table)
    _SECTIONS.review(frame, sections)
    declares_core = any(name in sections for name in ("[core]", "[pseudo]", "[nval]"))
    if core and not declares_core:
        frame.remarks.append(
            f"its nuclear charges lack {core} electrons, which is taken as the mark of core "
            "potentials. Whole atoms are used, unless the basis brings a core potential."
        )
    _set_electrons(frame, sections.get("[mo]", []), None if declares_core and not core else core)
    return [frame]
