"""The geometry, charge and multiplicity in the input of Gaussian, ORCA, Psi4 and Turbomole."""

import re
from itertools import groupby, takewhile

from nosd_torch.readers.atoms import (
    Frame,
    Line,
    LineError,
    charge_and_spin,
    periodic,
    required_atom,
)
from nosd_torch.readers.zmatrix import is_zmatrix, read_block

_ORCA_START = re.compile(r"\s*\*\s*(xyz|int|internal|gzmt)(file)?\b(.*)", re.I)
_PSI4_START = re.compile(r"\s*molecule\b[\w\s]*\{", re.I)
_PSI4_OPTION = re.compile(r"\s*(symmetry\b.*|no_?com|no_?reorient|units?[\s=]+(\S+))\s*", re.I)
_BOHR = r"(bohrs?|au|a\.u\.)"


def _uncommented(lines: list[Line], mark: str) -> list[Line]:
    """Without comments, and without the lines that hold nothing else."""
    return [(n, text.partition(mark)[0]) for n, text in lines if not text.lstrip().startswith(mark)]


def _electrons(line: Line) -> tuple[int, int]:
    found = charge_and_spin(line[1])
    if found is None:
        raise LineError(
            line[0],
            f"expected a charge and a multiplicity, such as '0 1', not {line[1].strip()[:40]!r}.",
        )
    return found


def _paragraphs(lines: list[Line]) -> list[list[Line]]:
    return [list(group) for filled, group in groupby(lines, lambda x: bool(x[1].strip())) if filled]


def is_gaussian(lines: list[Line]) -> bool:
    """A route, and after the title a charge and a multiplicity."""
    parts = _paragraphs(
        [x for x in _uncommented(lines[:200], "!") if not x[1].lstrip().startswith("%")]
    )
    if not parts or not parts[0][0][1].lstrip().startswith("#"):
        return False
    linked = any(re.match(r"\s*%(chk|mem|nproc)", text, re.I) for _, text in lines[:20])
    return linked or (len(parts) > 2 and charge_and_spin(parts[2][0][1]) is not None)


def _gaussian_atom(line: Line) -> Line:
    """Drop the parameters of a label, and the code that freezes an atom."""
    label, *rest = re.sub(r"\([^)]*\)", "", line[1]).replace(",", " ").split() or [""]
    if label.lower() == "tv":
        raise periodic(line[0])
    if len(rest) == 4 and rest[0] in ("0", "-1") or rest == ["0"]:
        rest.pop(0)
    return line[0], " ".join([re.sub(r"(?i)^(\w+)-bq$", r"@\1", label), *rest])


def _gaussian_job(lines: list[Line]) -> list[Frame]:
    parts = _paragraphs([x for x in _uncommented(lines, "!") if not x[1].lstrip().startswith("%")])
    route = " ".join(text for part in parts[:1] for _, text in part)
    if len(parts) < 3 or re.search(r"geom\w*\s*[=(]+[^)]*?(all)?check", route, re.I):
        return []
    block = [_gaussian_atom(line) for line in parts[2][1:]]
    for part in parts[3:5]:  # variables and constants; a scan's steps are left out
        values = [(n, re.match(r"\s*[a-z]\w*[\s=,]+[+-]?\d*\.\d*(?!\S)", x, re.I)) for n, x in part]
        block += [(n, match[0]) for n, match in values if match]
    bohr = re.search(rf"units?\s*[=(][\w(,\s]*?\b{_BOHR}\b", route, re.I)
    if re.search(r"units?\s*[=(][\w(,]*?\brad", route, re.I):
        raise LineError(
            parts[0][0][0], "angles in radians are not supported. Write them in degrees."
        )
    return [Frame(read_block(block), "bohr" if bohr else "angstrom", *_electrons(parts[2][0]))]


def read_gaussian(lines: list[Line]) -> list[Frame]:
    """One frame for each linked job that has its own geometry."""
    jobs = groupby(lines, lambda line: line[1].strip().lower() == "--link1--")
    return [frame for is_link, job in jobs if not is_link for frame in _gaussian_job(list(job))]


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
    lines, frames = [x for x in _uncommented(lines, "#") if x[1].strip()], []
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
        frames.append(Frame(read_block(block), unit, *_electrons((number, start[3]))))
    return frames


def is_psi4(lines: list[Line]) -> bool:
    """A molecule block, or what would stand in one. That includes a bare Z-matrix."""
    filled = [x for x in _uncommented(lines, "#") if x[1].strip()]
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
                unit = "bohr" if re.fullmatch(_BOHR, option[2], re.I) else "angstrom"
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
    lines, frames = _uncommented(lines, "#"), []
    for at, (number, text) in enumerate(lines):
        if _PSI4_START.match(text):
            block = list(takewhile(lambda line: line[1].strip() != "}", lines[at + 1 :]))
            if at + 1 + len(block) == len(lines):
                raise LineError(number, "no line with a brace ends this molecule. Add one.")
            frames.append(_psi4_molecule(block))
    return frames or [_psi4_molecule(lines)]


def is_turbomole(lines: list[Line]) -> bool:
    """A $coord group."""
    return any(text.lstrip().lower().startswith("$coord") for _, text in lines)


def read_turbomole(lines: list[Line]) -> list[Frame]:
    """The $coord group, with the charge and the unpaired electrons that xtb keeps beside it."""
    lines = [(n, x.strip().lower()) for n, x in _uncommented(lines, "#") if x.strip()]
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
