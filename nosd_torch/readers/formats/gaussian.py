"""Input files of Gaussian."""

import re
from itertools import groupby

from nosd_torch.readers.atoms import (
    Frame,
    Line,
    LineError,
    charge_and_spin,
    periodic,
)
from nosd_torch.readers.formats.statements import BOHR, stated_electrons, uncommented
from nosd_torch.readers.formats.zmatrix import read_block


def _paragraphs(lines: list[Line]) -> list[list[Line]]:
    return [list(group) for filled, group in groupby(lines, lambda x: bool(x[1].strip())) if filled]


def is_gaussian(lines: list[Line]) -> bool:
    """A route, and after the title a charge and a multiplicity."""
    parts = _paragraphs(
        [x for x in uncommented(lines[:200], "!") if not x[1].lstrip().startswith("%")]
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
    parts = _paragraphs([x for x in uncommented(lines, "!") if not x[1].lstrip().startswith("%")])
    route = " ".join(text for part in parts[:1] for _, text in part)
    if len(parts) < 3 or re.search(r"geom\w*\s*[=(]+[^)]*?(all)?check", route, re.I):
        return []
    block = [_gaussian_atom(line) for line in parts[2][1:]]
    for part in parts[3:5]:  # variables and constants; a scan's steps are left out
        values = [(n, re.match(r"\s*[a-z]\w*[\s=,]+[+-]?\d*\.\d*(?!\S)", x, re.I)) for n, x in part]
        block += [(n, match[0]) for n, match in values if match]
    bohr = re.search(rf"units?\s*[=(][\w(,\s]*?\b{BOHR}\b", route, re.I)
    if re.search(r"units?\s*[=(][\w(,]*?\brad", route, re.I):
        raise LineError(
            parts[0][0][0], "angles in radians are not supported. Write them in degrees."
        )
    return [
        Frame(read_block(block), "bohr" if bohr else "angstrom", *stated_electrons(parts[2][0]))
    ]


def read_gaussian(lines: list[Line]) -> list[Frame]:
    """One frame for each linked job that has its own geometry."""
    jobs = groupby(lines, lambda line: line[1].strip().lower() == "--link1--")
    return [frame for is_link, job in jobs if not is_link for frame in _gaussian_job(list(job))]
