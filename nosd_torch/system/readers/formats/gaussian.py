"""Input files of Gaussian: a route, a title, a molecule, and further sections."""

import re
from itertools import dropwhile

from pyscf.data import nist

from nosd_torch.system.readers.atoms import Frame, Line, LineError, PointCharge, Unit, element
from nosd_torch.system.readers.constraints import BESIDE_DUMMIES, SCAN, Constraint
from nosd_torch.system.readers.formats import statements
from nosd_torch.system.readers.formats.statements import LEVEL_OF_THEORY, Vocabulary, split_at
from nosd_torch.system.readers.formats.zmatrix import HEADING, read_block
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
        r"|(sp|[fp]?opt|freq\w*|force|irc|stable|td|tda|nmr|polar|pop\w*|density|scf|guess|geom\w*"
        r"|int|integral|(no)?symm?\w*|units?|char(ge?)?|test|gfinput|gfprint|out(put)?|punch"
        r"|maxdisk|temp\w*|pressure|volume|prop|empiricaldispersion|em|fchk|formcheck|nofmm"
        rf"|transformation|cphf|name|(no)?densityfit){_OPTIONS}"
    ),
)
_VARIABLE = re.compile(
    r"\s*([a-z]\w*[\s=,]+[+-]?(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?)([\s,].*|)", re.I
)
# A line of ModRedundant: the type, the atoms, a value, and the action with its arguments.
_MODIFICATION = re.compile(
    r"(?:([abdlox]) )?((?:(?:\d{1,4}|\*) ){1,4})(?:=?([+-]?\d*\.\d*|[+-]?\d+) )?([afkrs])( .*)?"
)
_N_ATOMS = {"x": 1, "b": 2, "a": 3, "d": 4}
# Lines of the further sections that change nothing here: bonds, coordinates that are only added,
# and the name of a file to write.
_HARMLESS_LINE = re.compile(
    r"\d+( \d+ \d\.\d+)*|([abdlx] )?((\d+|\*) ?){1,4}( b)?|\S+\.(wfn|wfx|47)", re.I
)
# Parameters of a label that describe the nucleus's moments, or that only name the atom.
_HARMLESS_PARAMETER = re.compile(r"(spin|zeff|qmom|nmagm|gfac|frag\w*|pdbname|res\w+)=.*", re.I)
_GHOST = re.compile(r"(\w+)-bq\d*", re.I)
_IN_ANGSTROM = {"angstrom": 1.0, "bohr": nist.BOHR}
_HEADER_LINES = 200  # within which the molecule's charge is expected


def _sections(lines: list[Line]) -> list[list[Line]]:
    """The groups of lines between blank ones, from the route on."""
    lines = statements.uncommented(lines, "!")
    return split_at(dropwhile(lambda line: line[1].strip()[:1] in ("", "%"), lines), r"\s*$")


def is_gaussian(lines: list[Line]) -> bool:
    """Whether there is a route, and after the title a charge and a multiplicity."""
    sections = _sections(lines[:_HEADER_LINES])
    if not sections or not sections[0][0][1].lstrip().startswith("#"):
        return False
    if any(re.match(r"\s*%(chk|mem|nproc)", text, re.I) for _, text in lines[:_HEADER_LINES]):
        return True
    return len(sections) > 2 and bool(statements.charge_and_spin(sections[2][0][1], fragments=True))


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


def _unit(number: int, options: list[str], unit: Unit) -> Unit:
    """The unit that the options of Units or Charge name, or `unit`. Other options are refused."""
    for word in options:
        if named := statements.unit_named(word):
            unit = named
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
    """The line as `read_block` takes it, with the marks of its mass and of a frozen atom."""
    number, text = line
    label, *rest = re.sub(r"\([^)]*\)", "", text).replace(",", " ").split() or [""]
    if label.lower() == "tv":
        raise statements.periodic(number)
    if len(rest) == 4 and rest[0] in ("0", "-1") or rest == ["0"]:
        code, *rest = rest
        rest = [word + "$" for word in rest] if code == "-1" else rest
    if ghost := _GHOST.fullmatch(label):
        label = f"@{ghost[1]}"
    parameters = re.sub(r"\s*=\s*", "=", " ".join(re.findall(r"\(([^)]*)\)", text)))
    for parameter in parameters.replace(",", " ").split():
        name, _, value = parameter.lower().partition("=")
        if name == "znuc":
            statements.check_nuclear_charge(number, label, value, parameter)
        elif name == "iso":
            label = f"{element(label) if label.isdecimal() else label}@{value}"
        elif not _HARMLESS_PARAMETER.fullmatch(parameter):
            what = f"the parameter {parameter[:40]!r} of an atom"
            raise LineError(number, statements.unsupported(what))
    return number, " ".join([label, *rest])


def _coordinates(text: str) -> list[str]:
    """The numbers and variables that place an atom, without the atoms that they refer to."""
    words = text.split()[1:]
    return words if len(words) == 3 else words[1::2]


def _is_variables(section: list[Line]) -> bool:
    """Whether a section defines variables, and holds no constraints such as "B 1 2 F"."""
    rows = [text for _, text in section if not HEADING.fullmatch(text)]
    constraint = re.compile(r"\s*[abdlox]\s+\d+\s+(\d+\b(?!\.)|[a-z]\b|\*)", re.I)
    return all(map(_VARIABLE.fullmatch, rows)) and not (rows and all(map(constraint.match, rows)))


def _point_charge(text: str, scale: float) -> PointCharge | None:
    """From "x y z charge", behind which older versions have zeros."""
    words = text.replace(",", " ").split()
    is_padded = all(parse_number(word) == 0 for word in words[4:])
    return statements.point_charge_from(words[3:4] + words[:3], scale) if is_padded else None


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


def _modify(frame: Frame, text: str) -> bool:
    """Follow a line that freezes or frees a coordinate, and return whether it is one."""
    if re.search(r"\b(freeze|frozen|nsteps)\b|\b(not)?atoms ?=|\bnoatoms\b", text):
        frame.constraints.append(Constraint("a constraint of GIC or ReadOptimize"))
        return True
    if not (match := _MODIFICATION.fullmatch(text)):
        return False
    kind, atoms, value, action = match[1], match[2].split(), match[3], match[4]
    count = _N_ATOMS.get(kind, len(atoms))
    if len(atoms) == count + 1 and not value:  # a value without a decimal point
        value = atoms.pop()
    if action == "s":
        named = [SCAN]
    elif frame.has_dummies:
        named = [BESIDE_DUMMIES]
    elif kind in ("l", "o") or len(atoms) != count or match[5]:
        named = [Constraint(f"the constraint {text[:40].upper()!r}")]
    elif atoms == ["*"]:
        named = list(map(Constraint.on_position, range(len(frame.atoms))))
    else:
        named = [Constraint.on_coordinate(atoms, 1, parse_number(value or ""), frame.unit)]
    if action in "fs":
        frame.constraints += named
    elif named[0].atoms:
        freed = {x.atoms[::step] for x in named for step in (1, -1)}
        frame.constraints = [x for x in frame.constraints if x.atoms not in freed]
    elif frame.constraints:
        frame.constraints += named  # which of them it frees is not known
    return True


def _read_isotopes(frame: Frame, section: list[Line]) -> bool:
    """Follow a temperature and a pressure with a mass for each atom, if the section holds them."""
    first, *rows = [text.replace(",", " ").split() for _, text in section]
    is_numbers = first[:1] != ["1"] and None not in map(parse_number, first)  # bonds start at 1
    if not is_numbers or any(len(row) != 1 for row in rows):
        return False
    for atom, (number, text) in enumerate(section[1:]):
        frame.set_mass(number, atom, text.strip(" \t,"))
    return True


def _molecule(sections: list[list[Line]], in_zmatrix: bool) -> tuple[Frame, list[list[Line]]]:
    """The atoms of the first section with the variables behind them, and the sections left.

    Constants stand below their heading, or in a second section. An optimisation `in_zmatrix`
    moves nothing but the variables, so a number is a constant too, and one name ties coordinates.
    """
    (heading, *molecule), *rest = sections
    end = next((k for k, x in enumerate(molecule) if HEADING.fullmatch(x[1])), len(molecule))
    block = [_atom(line) for line in molecule[:end]]
    rest = [molecule[end:], *rest] if molecule[end:] else rest
    words = [x.lstrip("+-").lower() for _, text in block for x in _coordinates(text)]
    constants = {word for word in words if in_zmatrix and parse_number(word) is not None}
    are_constants = scans = False
    while rest and _is_variables(rest[0]):
        for number, text in rest.pop(0):
            if match := _VARIABLE.fullmatch(text):
                block.append((number, match[1]))
                scans |= bool(re.search(r"\d", match[2]))
                if are_constants or match[2].strip(" \t,").lower() == "f":
                    constants.add(re.split(r"\W", match[1])[0].lower())
            else:
                are_constants = "c" in text.lower()
        are_constants = len(block) > end
    frame = read_block(block, constants=constants)
    frame.charge, frame.spin = statements.stated_electrons(heading)
    if scans:
        frame.remarks.append("the file describes a scan, of which only the first point is used.")
        frame.constraints.append(SCAN)
    if in_zmatrix and any(words.count(word) > 1 for word in set(words) - constants):
        frame.constraints.append(Constraint("a variable that ties coordinates (Opt=Z-matrix)"))
    return frame, rest


def _job(sections: list[list[Line]]) -> Frame | None:
    """The molecule of one job, or None if it takes it from a checkpoint."""
    number = sections[0][0][0]
    keywords = _keywords(sections[0])
    from_file = any(re.match("(all)?ch[ek]", x) for x in _options(keywords, r"geom\w*") or [])
    if len(sections) < 3 or from_file:
        return None
    in_zmatrix = any(re.match(r"popt|f?opt\W.*\bz-?mat", word) for word in keywords)
    frame, rest = _molecule(sections[2:], in_zmatrix)
    frame.unit = _unit(number, _options(keywords, "units?") or [], "angstrom")
    _ROUTE.review(frame, keywords)
    reads_isotopes = any("readiso" in word for word in keywords)
    unread = []
    for section in _add_point_charges(frame, number, keywords, rest):
        rows = [" ".join(text.lower().replace(",", " ").split()) for _, text in section]
        is_basis = rows[-1] == "****"
        if is_basis or (reads_isotopes and _read_isotopes(frame, section)):
            continue
        known = [_modify(frame, row) or bool(_HARMLESS_LINE.fullmatch(row)) for row in rows]
        if not all(known):
            unread.append(section[known.index(False)][1])
    frame.report_unknown(unread)
    return frame


def read_gaussian(lines: list[Line]) -> list[Frame]:
    """One frame for each linked job that has its own geometry."""
    jobs = [found for job in split_at(lines, r"(?i)\s*--link1--\s*$") if (found := _sections(job))]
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
