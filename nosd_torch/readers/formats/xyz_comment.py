"""What the comment line of an XYZ file says. A statement is used and reported, or refused."""

import re
from pathlib import Path

from nosd_torch.errors import InputError, warn

_MULTIPLICITIES = ["singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet"]
_VALUE = r"""["']?\s*(?:[=:]|is\b|of\b)?\s*["']?([+-]?\d{1,3}(?:[.,]0+)?[+-]?)(?![\d/]|[.,]\d)"""
_CHARGE = r"(?<![a-z_])(?:(?:total|net|molecular)_?)?(?:charge|chrg|chg)(?![a-z_])"
_MULTIPLICITY = r"(?<![a-z_])(?:(?:spin[ _]?)?multiplicity|mult|multi|2s\s*\+\s*1)(?![a-z_])"
_UNPAIRED = r"(?<![a-z_])(?:ms2|unpaired(?:[ _]electrons)?|(?:uhf|2s)(?=\s*=))(?![a-z_])"
_VAGUE_CHARGE = (
    r"\b(?:di|tri)?(?:cation|anion)(?:ic)?\b|\bq\s*=|(?:^|\s)[a-z][a-z\d()\[\]]*\^?\d?[+-](?:\s|$)"
)
_VAGUE_SPIN = (
    r"(?<![a-z_])(?:(?:total_)?spin|s|m)\s*[=:]\s*[\"']?\d|\bspin\s+\d|\b(?:high|low)[ -]spin\b"
)


def _stated(key: str, text: str) -> set[int]:
    words = re.findall(key + _VALUE, text)
    return {
        round(float(w.rstrip("+-").replace(",", "."))) * (-1 if w[-1] == "-" else 1) for w in words
    }


def read_comment(
    path: Path, comment: str, charge: int | None, spin: int | None, unit: str | None
) -> tuple[int, int | None, str]:
    """Charge, spin and unit: those given, else those of the comment, else the defaults."""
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
    pair = re.match(r"""[\s"#]*([+-]?\d)[\s,;]+([1-9])(?![\w.]|,\d)""", text)
    if pair:
        charges.add(int(pair[1]))
        spins.add(int(pair[2]) - 1)

    def choose(name: str, given: int | None, stated: set[int], vague: bool) -> int | None:
        if given is not None:
            if stated - {given}:
                warn(f"{path}: using --{name} {given}, not the {name} of the comment line.")
            return given
        if (
            len(stated) > 1
            or (vague and not stated)
            or (name == "spin" and min(stated, default=0) < 0)
        ):
            meaning = " (n_up - n_down)" if name == "spin" else ""
            raise InputError(
                f"{path}: the comment line {comment.strip()[:80]!r} is ambiguous about the {name}. "
                f"State it with --{name}{meaning}."
            )
        for value in stated:
            warn(f"{path}: using {name} {value} from the comment line; --{name} overrides it.")
        return min(stated, default=None)

    charge = choose("charge", charge, charges, bool(re.search(f"{_CHARGE}|{_VAGUE_CHARGE}", text)))
    spin = choose("spin", spin, spins, bool(re.search(f"{_MULTIPLICITY}|{_VAGUE_SPIN}", text)))
    if unit is None and re.search(r"\bbohrs?\b", text):
        raise InputError(
            f"{path}: the comment line speaks of bohr. State the unit with --unit bohr or --unit "
            "angstrom."
        )
    return charge or 0, spin, (unit or "angstrom").lower()
