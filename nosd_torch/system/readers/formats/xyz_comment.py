"""What the comment line of an XYZ file says. A statement is used and reported, or refused."""

import re
from pathlib import Path

from nosd_torch.errors import InputError, option, warn

_MULTIPLICITIES = (
    "singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet", "nonet",
)  # fmt: skip
_VALUE = r"""["']?\s*(?:[=:]|is\b|of\b)?\s*["']?([+-]?\d{1,3}(?:[.,]0+)?[+-]?)(?![\d/]|[.,]\d)"""
_CHARGE = r"(?<![a-z_])(?:(?:total|tot|net|formal|mol|molecular)_?)?(?:charge|chrg|chg)(?![a-z_])"
_MULTIPLICITY = (
    r"(?<![a-z_])(?:(?:(?:spin|molecular)[ _]?)?multiplicity|mult|multi|2s\s*\+\s*1)(?![a-z_])"
)
_UNPAIRED = r"(?<![a-z_])(?:ms2|unpaired(?:[ _]electrons)?|(?:uhf|2s)(?=\s*=))(?![a-z_])"
_VAGUE_CHARGE = (
    r"\b(?:di|tri)?(?:cation|anion)(?:ic)?\b|\bq\s*=|(?:^|\s)[a-z][a-z\d()\[\]]*\^?\d?[+-](?:\s|$)"
)
_VAGUE_SPIN = (
    r"(?<![a-z_])(?:(?:total_)?spin|s|m)\s*[=:]\s*[\"']?\d|\bspin\s+\d|\b(?:high|low)[ -]spin\b"
)
_OTHER_UNIT = (
    r"\bbohrs?\b|\b(?:units?|coord\w*|geometry|positions?)\W+(?:in\W+)?"
    r"(?:au\b|a\.u\.|atomic|nm\b|pm\b)|^\W*(?:in\W+)?(?:au|a\.u\.|atomic units)\W*$"
)
_SURROUNDINGS = (
    r"(?<![a-z])(?<!force[ _-])(?<!mean[ _-])(?:[eb]?field|point[ _-]?charges?|ghosts?)(?![a-z])"
)


def _stated(key: str, text: str) -> set[int]:
    words = re.findall(key + _VALUE, text)
    return {
        round(float(w.rstrip("+-").replace(",", "."))) * (-1 if w[-1] == "-" else 1) for w in words
    }


def _choose(path: Path, name: str, given: int | None, stated: set[int], vague: str) -> int | None:
    """The charge or the spin to use. `vague` is the comment if it hints at one, or else empty."""
    if given is not None:
        if stated - {given}:
            warn(f"{path}: using {option(name, given)}, not the {name} of the comment line.")
        return given
    if len(stated) > 1 or (vague and not stated) or (name == "spin" and min(stated, default=0) < 0):
        meaning = " (n_up - n_down)" if name == "spin" else ""
        quoted = f" {vague.strip()[:80]!r}" if vague else ""
        raise InputError(
            f"{path}: the comment line{quoted} is ambiguous about the {name}. State it with "
            f"{option(name)}{meaning}."
        )
    for value in stated:
        warn(f"{path}: using {name} {value} from the comment line; {option(name)} overrides it.")
    return min(stated, default=None)


def read_comment(
    path: Path, comment: str, charge: int | None, spin: int | None, unit: str | None
) -> tuple[int | None, int | None]:
    """The charge and the spin: those given, or else those of the comment, or else None.

    A comment that speaks of another unit than angstrom is refused unless `unit` is given.
    """
    text = comment.lower()
    periodic = re.search(
        r"""\bpbc\s*=\s*["'\[]?((?:\s*,?\s*(?:true|false|t|f|0|1)\b){1,3})""", text
    )
    if re.search("t|1", periodic[1]) if periodic else re.search(r"\blattice\s*=", text):
        raise InputError(
            f"{path} describes a periodic crystal (Lattice or pbc), not a molecule. To treat its "
            "atoms as a cluster, remove those keys from the comment line."
        )
    text = re.sub(r"\bproperties\s*=\s*\S+", " ", text)
    charges = _stated(_CHARGE, text)
    spins = {m - 1 for m in _stated(_MULTIPLICITY, text)} | _stated(_UNPAIRED, text)
    spins |= {i for i, word in enumerate(_MULTIPLICITIES) if re.search(rf"\b{word}\b", text)}
    if pair := re.match(r"""[\s"#]*([+-]?\d)[\s,;]+([1-9]|1\d(?=\s*$))(?![\w.]|,\d)""", text):
        charges.add(int(pair[1]))
        spins.add(int(pair[2]) - 1)
    if surroundings := re.search(_SURROUNDINGS, text):
        warn(
            f"{path}: the comment line speaks of {surroundings[0]!r}, but only the atoms as they "
            "are listed enter the Hamiltonian."
        )
        text = re.sub(_SURROUNDINGS, " ", text)
    hint = comment if re.search(f"{_CHARGE}|{_VAGUE_CHARGE}", text) else ""
    charge = _choose(path, "charge", charge, charges, hint)
    hint = comment if re.search(f"{_MULTIPLICITY}|{_VAGUE_SPIN}", text) else ""
    spin = _choose(path, "spin", spin, spins, hint)
    if unit is None and (other := re.search(_OTHER_UNIT, text)):
        raise InputError(
            f"{path}: the comment line speaks of {other[0].strip()!r}. State the unit with "
            f"{option('unit', 'bohr')} or {option('unit', 'angstrom')}."
        )
    return charge, spin
