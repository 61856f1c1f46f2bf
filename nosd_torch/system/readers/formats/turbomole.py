"""Coordinate and control files of Turbomole and xtb, which consist of groups such as $coord."""

import re

from nosd_torch.system.readers.atoms import Frame, Line, LineError, periodic, required_atom
from nosd_torch.system.readers.formats import statements
from nosd_torch.system.readers.formats.statements import Vocabulary, uncommented, unsupported

_GROUPS = Vocabulary(
    refused={
        r"\$point_charges": "point charges in Turbomole's format",
        r"\$(electrostatic|magnetic)": statements.FIELD,
        r"\$(embed|embedding|fde)": statements.EMBEDDING,
    },
    reported={
        r"\$(cosmo\w*|gbsa|alpb)": statements.SOLVENT,
        r"\$(rx2c|rdkh|rbss|soghf)": statements.RELATIVITY,
        r"\$ecp": statements.CORE_POTENTIAL,
    },
    harmless=(
        r"\$(coord|end|title|chrg|spin|eht|periodic|user-defined|intdef|redundant|symmetry|atoms"
        r"|\w*bas(is)?|scf\w*|uhfmo_\w+|dft|ri\w*|marij|disp\d|energy|grad|forceapprox|drvopt|last"
        r"|maxcor|rundimensions|optimize|interconversion|coordinateupdate|forceupdate|forceinit"
        r"|thize|thime|denconv|statpt|operating|closed|alpha|beta|open|uhf|charge|fix|constrain)"
    ),
)
_OCCUPATIONS = ("$closed", "$alpha", "$beta", "$open", "$charge")


def is_turbomole(lines: list[Line]) -> bool:
    """Whether there is a $coord group."""
    return any(text.lstrip().lower().startswith("$coord") for _, text in lines)


def _groups(lines: list[Line]) -> list[tuple[Line, list[Line]]]:
    """The heading and the further lines of each group, in lower case."""
    groups: list[tuple[Line, list[Line]]] = []
    for number, text in uncommented(lines, "#"):
        line = (number, text.strip().lower())
        if line[1].startswith("$"):
            groups.append((line, []))
        elif groups and line[1]:
            groups[-1][1].append(line)
    return groups


def _whole_number(headings: list[Line], key: str) -> int | None:
    for number, text in headings:
        if stated := re.match(rf"(?:{key})\s*(\S*)", text):
            if not re.fullmatch(r"[+-]?\d{1,3}(\.0*)?", stated[1], re.A):
                raise LineError(number, f"expected a whole number in {text[:40]!r}.")
            return int(float(stated[1]))
    return None


def read_turbomole(lines: list[Line]) -> list[Frame]:
    """The $coord group, with the charge and the unpaired electrons that xtb keeps beside it."""
    groups = _groups(lines)
    headings = [heading for heading, _ in groups]
    for (number, text), body in groups:
        if re.match(r"\$periodic\s+[1-3]|\$coord\s+frac", text):
            raise periodic(number)
        if text.startswith("$atoms") and any(re.search(r"charge\s*=", x) for _, x in body):
            raise LineError(number, unsupported(f"{statements.NUCLEAR_CHARGE} (in $atoms)"))
    (number, text), body = next(group for group in groups if group[0][1].startswith("$coord"))
    if "file" in text:
        raise LineError(number, "the geometry is in another file. Pass that one.")
    if number == headings[-1][0]:
        raise LineError(lines[-1][0], "there is no $end. The file may be truncated.")
    if sum(heading.startswith("$coord") and "update" not in heading for _, heading in headings) > 1:
        raise LineError(number, "the file has several $coord groups. Keep one.")
    frame = Frame(
        [required_atom(x, "".join(x[1].split()[3:4]), x[1].split()[:3]) for x in body],
        unit="angstrom" if "ang" in text else "bohr",
        charge=_whole_number(headings, r"\$chrg|\$eht.*\bcharge\s*="),
        spin=_whole_number(headings, r"\$spin\b|\$eht.*\bunpaired\s*="),
    )
    names = [heading.split()[0] for _, heading in headings]
    _GROUPS.review(frame, names)
    if any(name in _OCCUPATIONS for name in names):
        reason = "its occupied shells imply a charge and a spin, and are not read"
        frame.doubts = {"charge": reason, "spin": reason}
    return [frame]
