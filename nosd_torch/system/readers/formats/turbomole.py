"""Coordinate and control files of Turbomole and xtb, which consist of groups such as $coord."""

import re

from nosd_torch.system.readers.atoms import Frame, Line, LineError
from nosd_torch.system.readers.constraints import SCAN, Constraint
from nosd_torch.system.readers.formats import statements
from nosd_torch.system.readers.formats.statements import Vocabulary, uncommented, unsupported

SIGNATURE = re.compile(r"\s*\$coord", re.I)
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
        r"|thize|thime|denconv|statpt|operating|closed|alpha|beta|open|uhf|charge|fix|constrain"
        r"|scan|isosub)"
    ),
)
_OCCUPATIONS = ("$closed", "$alpha", "$beta", "$open", "$charge")


def _whole_number(headings: list[Line], key: str) -> int | None:
    for number, text in headings:
        if stated := re.match(rf"(?:{key})\s*(\S*)", text):
            if not re.fullmatch(r"[+-]?\d{1,3}(\.0*)?", stated[1], re.A):
                raise LineError(number, f"expected a whole number in {text[:40]!r}.")
            return int(float(stated[1]))
    return None


def _listed(text: str) -> list[int]:
    """The indices of the atoms in a list such as "1,3-5"."""
    ranges = re.findall(r"(\d{1,4})(?:\s*-\s*(\d{1,4}))?", text)
    return [k for first, last in ranges for k in range(int(first) - 1, int(last or first))]


def _use_group(frame: Frame, name: str, body: list[Line]) -> None:
    """Note the masses and the constraints that a group states."""
    atoms: list[int] = []  # those that the present entry of $atoms describes
    for number, text in body:
        if name == "$atoms":
            if entry := re.match(r"[a-z]{1,2}\s+(\d[\d\s,-]*)", text):
                atoms = _listed(entry[1])
            if mass := re.search(r"\bmass\s*=\s*([^\s\\]*)", text):
                for atom in atoms:
                    frame.set_mass(number, atom, mass[1])
        elif name == "$isosub":
            listed, _, word = text.replace("\t", " ").rpartition(" ")
            for atom in _listed(listed) or [-1]:
                frame.set_mass(number, atom, word)
        elif name == "$fix" and text.startswith("atoms"):
            frame.constraints += map(Constraint.on_position, _listed(text))
        elif name == "$scan":
            frame.constraints.append(SCAN)
        elif name in ("$fix", "$constrain") or (
            name in ("$intdef", "$redundant") and re.match(r"\d+\s+f\s", text)
        ):
            frame.constraints.append(Constraint(f"a constraint in {name}"))


def read_turbomole(lines: list[Line]) -> list[Frame]:
    """The $coord group, with the charge and the unpaired electrons that xtb keeps beside it."""
    groups = statements.headed_groups(uncommented(lines, "#"), r"\$")
    headings = [heading for heading, _ in groups]
    for (number, text), body in groups:
        if re.match(r"\$periodic\s+[1-3]|\$coord\s+frac", text):
            raise statements.periodic(number)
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
        unit="angstrom" if "ang" in text else "bohr",
        charge=_whole_number(headings, r"\$chrg|\$eht.*\bcharge\s*="),
        spin=_whole_number(headings, r"\$spin\b|\$eht.*\bunpaired\s*="),
    )
    for atom, line in enumerate(body):
        words = line[1].split()
        frame.add_atom(line, "".join(words[3:4]), words[:3])
        if flag := re.fullmatch("f?([xyz]+)|f", "".join(words[4:])):
            frame.constraints.append(Constraint.on_position(atom, flag[1] or "xyz"))
    names = [heading.split()[0] for _, heading in headings]
    for name, (_, group) in zip(names, groups, strict=True):
        _use_group(frame, name, group)
    _GROUPS.review(frame, names)
    if any(name in _OCCUPATIONS for name in names):
        reason = "its occupied shells imply a charge and a spin, and are not read"
        frame.doubts = {"charge": reason, "spin": reason}
    return [frame]
