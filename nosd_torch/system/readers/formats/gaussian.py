"""Input files of Gaussian: a route, a title, a molecule, and further sections."""

import re
from itertools import dropwhile, groupby

from pyscf.data import elements, nist

from nosd_torch.system.readers.atoms import (
    Frame,
    Line,
    LineError,
    PointCharge,
    Unit,
    charge_and_spin,
    element,
    periodic,
)
from nosd_torch.system.readers.formats import statements
from nosd_torch.system.readers.formats.statements import (
    BOHR,
    LEVEL_OF_THEORY,
    Vocabulary,
    not_understood,
    stated_electrons,
    uncommented,
    unsupported,
)
from nosd_torch.system.readers.formats.zmatrix import read_block
from nosd_torch.system.readers.text import parse_number

_OPTIONS = r"([=(].*)?"
# Gaussian accepts any unique abbreviation. One that is not foreseen here is reported as unknown.
_ROUTE = Vocabulary(
    refused={
        rf"fie(ld?)?{_OPTIONS}": statements.FIELD,
        rf"mass(a|ag|age)?{_OPTIONS}": statements.NUCLEAR_CHARGE,
        rf"oniom{_OPTIONS}": statements.EMBEDDING,
        rf"pbc{_OPTIONS}": "a periodic crystal",
    },
    reported={
        rf"scrf{_OPTIONS}": statements.SOLVENT,
        r"(int\w*[=(].*)?\b(dkh\w*|douglas\w*|resc|x2c)\b.*": statements.RELATIVITY,
        rf"pseudo{_OPTIONS}|genecp": statements.CORE_POTENTIAL,
        rf"counter\w*{_OPTIONS}": "a counterpoise correction",
    },
    harmless=(
        rf"({LEVEL_OF_THEORY}|gen|chkbas\w*){_OPTIONS}|[56]d|7f|10f"
        r"|(sp|f?opt|freq\w*|force|irc|stable|td|tda|nmr|polar|pop\w*|density|scf|guess|geom\w*"
        r"|int|integral|(no)?symm?\w*|units?|char(ge?)?|test|gfinput|gfprint|out(put)?|punch"
        r"|maxdisk|temp\w*|pressure|volume|prop|empiricaldispersion|em|fchk|formcheck|nofmm"
        rf"|transformation|cphf|name|(no)?densityfit){_OPTIONS}"
    ),
)
_VARIABLE = re.compile(
    r"\s*([a-z]\w*[\s=,]+[+-]?(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?)([\s,].*|)", re.I
)
_VARIABLES_HEADING = re.compile(r"\s*(variables|constants):?\s*", re.I)
# Lines of the further sections that cannot change the Hamiltonian: bonds, constraints without a
# value, and the name of a file to write.
_HARMLESS_LINE = re.compile(
    r"\d+( \d+ \d\.\d+)*|([abdlx] )?((\d+|\*) ?){1,4}( [abfkr])?|\S+\.(wfn|wfx|47)", re.I
)
# Parameters of a label that describe the nucleus's mass and moments, or that only name the atom.
_HARMLESS_PARAMETER = re.compile(r"(iso|spin|zeff|qmom|nmagm|gfac|frag\w*|pdbname|res\w+)=.*", re.I)
_GHOST = re.compile(r"(\w+)-bq\d*", re.I)
_IN_ANGSTROM = {"angstrom": 1.0, "bohr": nist.BOHR}
_HEADER_LINES = 200  # within which the molecule's charge is expected


def _sections(lines: list[Line]) -> list[list[Line]]:
    """The groups of lines between blank ones, from the route on."""
    rest = dropwhile(lambda x: x[1].strip()[:1] in ("", "%"), uncommented(lines, "!"))
    return [list(group) for filled, group in groupby(rest, lambda x: bool(x[1].strip())) if filled]


def is_gaussian(lines: list[Line]) -> bool:
    """Whether there is a route, and after the title a charge and a multiplicity."""
    sections = _sections(lines[:_HEADER_LINES])
    if not sections or not sections[0][0][1].lstrip().startswith("#"):
        return False
    if any(re.match(r"\s*%(chk|mem|nproc)", text, re.I) for _, text in lines[:_HEADER_LINES]):
        return True
    return len(sections) > 2 and charge_and_spin(sections[2][0][1], fragments=True) is not None


def _keywords(route: list[Line]) -> list[str]:
    """The keywords in lower case, each with its options and without spaces."""
    text = " ".join(re.sub(r"^\s*#([npt]\b)?", "", line.lower()) for _, line in route)
    text = re.sub(r"\s*=\s*", "=", re.sub(r"\s+\(", "(", text))
    text = re.sub(r"\([^()]*\)", lambda options: re.sub(r"[\s,]+", ",", options[0]), text)
    keywords = re.findall(r"(?:\([^()]*\)|[^\s,;])+", text)
    # A slash may separate any two keywords, and not only a method from its basis.
    return [word for x in keywords for word in re.split(r"/(?![^()]*\))", x) if word]


def _options(keywords: list[str], name: str) -> list[str] | None:
    """The options of the keyword that fits the pattern `name`, or None if it is absent."""
    found = [match for word in keywords if (match := re.fullmatch(f"(?:{name}){_OPTIONS}", word))]
    return [x for match in found for x in re.findall(r"[\w.]+", match[1] or "")] if found else None


def _unit(number: int, options: list[str], default: Unit) -> Unit:
    """The unit of length among the options of Units or Charge. Any other option is refused."""
    unit = default
    for word in options:
        if re.fullmatch(BOHR, word):
            unit = "bohr"
        elif word.startswith("ang"):
            unit = "angstrom"
        elif word.startswith("rad"):
            raise LineError(number, "angles in radians are not supported. Write them in degrees.")
        elif not word.startswith("deg"):
            raise LineError(
                number,
                f"the option {word!r} is not supported. List the atoms and any point charges in "
                "this file, in one orientation and in angstrom or bohr.",
            )
    return unit


def _atom(line: Line) -> Line:
    """The line as `read_block` takes it: without a label's parameters or a code that freezes it."""
    number, text = line
    label, *rest = re.sub(r"\([^)]*\)", "", text).replace(",", " ").split() or [""]
    if label.lower() == "tv":
        raise periodic(number)
    if len(rest) == 4 and rest[0] in ("0", "-1") or rest == ["0"]:
        rest.pop(0)
    if ghost := _GHOST.fullmatch(label):
        label = f"@{ghost[1]}"
    parameters = re.sub(r"\s*=\s*", "=", " ".join(re.findall(r"\(([^)]*)\)", text)))
    for parameter in parameters.replace(",", " ").split():
        name, _, value = parameter.lower().partition("=")
        if name == "znuc":
            if parse_number(value) != elements.charge(element(label) or "X"):
                raise LineError(number, unsupported(f"{statements.NUCLEAR_CHARGE} ({parameter})"))
        elif not _HARMLESS_PARAMETER.fullmatch(parameter):
            raise LineError(number, unsupported(f"the parameter {parameter[:40]!r} of an atom"))
    return number, " ".join([label, *rest])


def _variables(section: list[Line]) -> list[re.Match[str]] | None:
    """The definitions in a section, or None if it is no section of variables."""
    rows = [text for _, text in section if not _VARIABLES_HEADING.fullmatch(text)]
    if all(re.match(r"\s*[abdlx]\s+\d+\s+(\d+\b(?!\.)|[a-z]\b)", text, re.I) for text in rows):
        return None  # constraints, such as "B 1 2 F"
    found = [match for text in rows if (match := _VARIABLE.fullmatch(text))]
    return found if len(found) == len(rows) else None


def _point_charge(text: str, scale: float) -> PointCharge | None:
    """From "x y z charge", behind which older versions have zeros."""
    words = text.replace(",", " ").split()
    numbers = [x for word in words if (x := parse_number(word)) is not None]
    if len(numbers) != len(words) or len(numbers) < 4 or any(numbers[4:]):
        return None
    x, y, z, charge = numbers[:4]
    return charge, (scale * x, scale * y, scale * z)


def _add_point_charges(
    frame: Frame, number: int, keywords: list[str], sections: list[list[Line]]
) -> list[list[Line]]:
    """Follow the keyword Charge on line `number`, and return the sections that are left."""
    options = _options(keywords, "char|charg|charge")
    if options is None:
        return sections
    unit = _unit(number, options, frame.unit or "angstrom")
    scale = _IN_ANGSTROM[unit] / _IN_ANGSTROM[frame.unit or "angstrom"]
    fitting = [x for x in sections if all(_point_charge(text, scale) for _, text in x)]
    if len(fitting) != 1:
        raise LineError(
            number,
            "the keyword Charge needs exactly one section after the molecule whose lines all have "
            "the form 'x y z charge'. Correct that section, or remove the keyword.",
        )
    frame.point_charges = [x for _, text in fitting[0] if (x := _point_charge(text, scale))]
    if not any(re.fullmatch(r"nosym\w*|sym\w*[=(]+none\)?", word) for word in keywords):
        frame.remarks.append(
            "the point charges are placed in the orientation of the input. Without NoSymm, "
            "Gaussian may place them in its standard orientation instead."
        )
    return [section for section in sections if section is not fitting[0]]


def _is_harmless(section: list[Line]) -> bool:
    """Whether a section holds a basis set, or else harmless lines only."""
    rows = [" ".join(text.split()) for _, text in section]
    return rows[-1] == "****" or all(_HARMLESS_LINE.fullmatch(row) for row in rows)


def _job(sections: list[list[Line]]) -> Frame | None:
    """The molecule of one job, or None if it takes it from a checkpoint."""
    number = sections[0][0][0]
    keywords = _keywords(sections[0])
    from_file = any(re.match("(all)?ch[ek]", x) for x in _options(keywords, r"geom\w*") or [])
    if len(sections) < 3 or from_file:
        return None
    heading, *molecule = sections[2]
    block = [_atom(line) for line in molecule]
    rest = sections[3:]
    scans = False
    while rest and (definitions := _variables(rest[0])):
        block += [(rest[0][0][0], match[1]) for match in definitions]
        scans = scans or any(re.search(r"\d", match[2]) for match in definitions)
        rest = rest[1:]
    frame = read_block(block)
    frame.charge, frame.spin = stated_electrons(heading)
    frame.unit = _unit(number, _options(keywords, "units?") or [], "angstrom")
    if scans:
        frame.remarks.append("the file describes a scan, of which only the first point is used.")
    _ROUTE.review(frame, keywords)
    rest = _add_point_charges(frame, number, keywords, rest)
    if unread := [section[0][1] for section in rest if not _is_harmless(section)]:
        frame.remarks.append(not_understood(unread))
    return frame


def read_gaussian(lines: list[Line]) -> list[Frame]:
    """One frame for each linked job that has its own geometry."""
    groups = groupby(lines, lambda line: line[1].strip().lower() == "--link1--")
    jobs = [found for is_link, job in groups if not is_link and (found := _sections(list(job)))]
    frames: list[Frame] = []
    for sections in jobs:
        if frame := _job(sections):
            frames.append(frame)
        elif frames:
            frames[-1].remarks.append(statements.later_job(sections[0][0][0]))
    if not frames:
        raise LineError(
            jobs[0][0][0][0],
            "no job lists its atoms, and a checkpoint is not read. Pass the output file of the "
            "job that made the geometry.",
        )
    return frames
