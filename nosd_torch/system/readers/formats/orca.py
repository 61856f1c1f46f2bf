"""Input files of ORCA: lines of keywords, blocks of settings, and a geometry between asterisks."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pyscf.data import nist

from nosd_torch.system.readers.atoms import Frame, Line, LineError, PointCharge, Unit
from nosd_torch.system.readers.constraints import BESIDE_DUMMIES, SCAN, Constraint
from nosd_torch.system.readers.formats import statements
from nosd_torch.system.readers.formats.statements import LEVEL_OF_THEORY, Vocabulary, unsupported
from nosd_torch.system.readers.formats.zmatrix import read_block
from nosd_torch.system.readers.text import parse_number, read_text

_START = re.compile(r"\s*\*\s*(xyz|int|internal|gzmt|pdb)(file)?(?![a-z])(.*)", re.I)
SIGNATURE = re.compile(rf"{_START.pattern}|\s*%coords", re.I)
_KEYWORDS = Vocabulary(
    refused={r"qm/?mm|qm/\S+|\S+-qmmm": statements.EMBEDDING},
    reported={
        r"(c-?pcm[cx]?|smd|(dd)?cosmo(rs)?|alpb)(\(.*)?": statements.SOLVENT,
        r"dkh\d?|[zi]ora(/ri)?|(dlu-)?x2c": statements.RELATIVITY,
        r"ecp\W.*": statements.CORE_POTENTIAL,
    },
    harmless=(
        rf"({LEVEL_OF_THEORY})(/(j|jk|c))?|bohrs|angs|sp|energy|(num)?(freq|grad)|engrad|anfreq"
        r"|(very)?(tight|loose|normal|sloppy|strong|extreme)(scf|opt|pno)|[cz]?opt(ts|h)?"
        r"|(very)?(slow|easy|normal)conv|(no)?(ri|rijcosx|rijk|rij|cosx|soscf|k?diis|trah|pop)"
        r"|(no)?(frozencore|usesym|autostart|iter|finalgrid\w*)|autoaux|(def)?gridx?\d|pal\d+"
        r"|d[234](bj|zero)?|(mini|small|normal|large)print|print\w+|moread|u[nc]o|xyzfile|pdbfile"
        r"|keep\w+|direct|conv|nmr|nbo|aim|hueckel|hcore|patom|pmodel"
    ),
)
_BLOCKS = Vocabulary(
    refused={r"%(qmmm|mm)": statements.EMBEDDING},
    reported={r"%(cpcm|cosmo|cosmors)": statements.SOLVENT, "%rel": statements.RELATIVITY},
    harmless=(
        r"%(pal|maxcore|output|base|moinp|freq|tddft|cis|mdci|mp2|casscf|mrci|ice|plots|elprop"
        r"|eprnmr|loc|irc|nbo|scf|method|geom|basis|coords|pointcharges|id)"
    ),
)
# These blocks can change the Hamiltonian or the geometry, so each word in them is reviewed.
_REVIEWED_BLOCKS = ("%scf", "%method", "%geom", "%basis", "%coords")
_SETTINGS = Vocabulary(
    refused={r"[eqb]field\w*": statements.FIELD},
    reported={r"(new)?ecp": statements.CORE_POTENTIAL, "scan": "a scan of geometries"},
    harmless=(
        rf"{LEVEL_OF_THEORY}|end|true|false|max\w+|conv\w*|tol\w+|thresh|tcut|(very)?tight|loose"
        r"|medium|strong|guess\w*|moread|moinp|hcore|pmodel|hftyp|diis\w*|soscf\w*|stab\w+|shift"
        r"|erroff|damp\w*|directresetfreq|autotrah|print\w*|method|functional|runtyp|frozencore"
        r"|fc_\w+|\w*grid\w*|calc_hess|recalc_hess|numhess|inhess\w*|read|trust|constraints"
        r"|(optimize|freeze)hydrogens|invertconstraints|modify_internal"
        r"|basis|aux\w*|(new|add)\w*gto|units|bohrs|angs|[a-z]{1,2}"
    ),
)
_N_ATOMS = {"b": 2, "a": 3, "d": 4}
# Whether an option holds the hydrogen atoms fixed, or all the others.
_HELD_ATOMS = {r"\b(optimizehydrogens true|opth)\b": False, r"\bfreezehydrogens true\b": True}
_OTHER_CONSTRAINTS = r"\b(invertconstraints(?= true)|\w+frag(?:ment)?s|potentials|rigidbodyopt)\b"


@dataclass
class _Job:
    """The lines of one job by their role. A geometry is its line, its heading and its atoms."""

    keywords: list[str] = field(default_factory=list)
    blocks: list[tuple[int, str, list[str]]] = field(default_factory=list)  # line, name and words
    geometries: list[tuple[int, re.Match[str], list[Line]]] = field(default_factory=list)
    stray: list[str] = field(default_factory=list)

    def words_of(self, *names: str) -> list[str]:
        """The words in the blocks of these names, in lower case."""
        return [x.lower() for _, name, words in self.blocks if name in names for x in words]

    def stated_unit(self) -> Unit | None:
        """The unit that the job names last."""
        words = [x for x in self.keywords + self.words_of("%coords") if x in ("bohrs", "angs")]
        return statements.unit_named(words[-1]) if words else None


def _uncommented(lines: list[Line]) -> list[Line]:
    """The lines that are not blank. A second "#" ends a comment within a line."""
    kept = [(n, re.sub("#+[^#]*#*", " ", x)) for n, x in lines if not x.lstrip().startswith("#")]
    return [(number, text.strip()) for number, text in kept if text.strip()]


def _words(text: str) -> list[str]:
    return re.findall(r'"[^"]*"|[{}]|[^\s,;={}]+', text)


def _sorted_job(lines: list[Line]) -> _Job:
    job = _Job()
    remaining = iter(lines)
    open_block: list[str] | None = None
    for number, text in remaining:
        if start := _START.match(text):
            open_block = None
            if start[2]:  # the geometry is in another file
                continue
            rows: list[Line] = []
            job.geometries.append((number, start, rows))
            for row_number, row in remaining:
                rows.append((row_number, row.removesuffix("*")))
                if row.endswith("*"):
                    break
            else:
                raise LineError(
                    number, "no asterisk ends this geometry. The file may be truncated."
                )
        elif text.startswith("!"):
            job.keywords += text[1:].lower().split()
            open_block = None
        elif text.startswith("%"):
            # Blocks nest, and some have no "end", so one lasts until something else starts.
            for piece in re.split(r'%(?=(?:[^"]*"[^"]*")*[^"]*$)', text)[1:]:
                name, *open_block = _words(piece) or [""]
                job.blocks.append((number, f"%{name.lower()}", open_block))
        elif open_block is not None:
            open_block += _words(text)
        elif text != "*":
            job.stray.append(text)
    return job


def _charges_in_file(number: int, path: Path, unit: Unit | None) -> list[PointCharge]:
    """The file that %pointcharges names: a count, then lines of "charge x y z" in angstrom."""
    if not path.is_file():
        raise LineError(number, f"the point charges are in {path}, which is missing. Put it there.")
    count, *rows = [line.split() for line in read_text(path).split("\n") if line.strip()] or [[]]
    scale = 1 / nist.BOHR if unit == "bohr" else 1.0
    charges = [x for row in rows if (x := statements.point_charge_from(row, scale))]
    if count != [str(len(rows))] or len(charges) != len(rows):
        raise LineError(
            number,
            f"{path} must hold the number of point charges, and then that many lines of the form "
            "'charge x y z'. Correct it.",
        )
    return charges


def _atom(line: Line) -> Line:
    """The line as `read_block` takes it: without a fragment, and with any mass in its label."""
    number, text = line
    text = re.sub(r"\s+\$", "$", re.sub(r"\(\d+\)", " ", text)).replace("$", "$ ")
    text = re.sub(r"\s+:", ":", text).replace(":", ": ")
    if ">" in text:
        raise LineError(number, unsupported("an embedding potential (>)"))
    if stated := re.search(r"\sZ\s*=\s*(\S+)", text, re.I):
        statements.check_nuclear_charge(number, text.split()[0], stated[1], f"Z = {stated[1]}")
        text = text.replace(stated[0], "")
    if mass := re.search(r"\sM\s*=\s*(\S+)", text, re.I):
        label, *rest = text.replace(mass[0], "").split()
        text = " ".join([label if ":" in label else f"{label}@{parse_number(mass[1])}", *rest])
    return number, text


def _internal(line: Line, index: int) -> Line:
    """From three anchors and then three values to the order of a Z-matrix."""
    label, *rest = line[1].split() or [""]
    if len(rest) != 6:
        raise LineError(line[0], "expected an element, three atoms' numbers and three values.")
    pairs = list(zip(rest[:3], rest[3:], strict=True))[:index]
    return line[0], " ".join([label, *(word for pair in pairs for word in pair)])


def _geometry(number: int, start: re.Match[str], rows: list[Line]) -> Frame:
    block: list[Line] = []
    charges = []
    for line in rows:
        label, *rest = line[1].lower().split() or [""]
        if label == "q":
            charge = statements.point_charge_from(rest)
            if charge is None or start[1].lower() != "xyz":
                raise LineError(line[0], "write a point charge as 'Q charge x y z', in '* xyz'.")
            charges.append(charge)
        elif label:
            block.append(_atom(line))
    if start[1].lower().startswith("int"):
        block = [_internal(line, k) for k, line in enumerate(block)]
    frame = read_block(block)
    frame.charge, frame.spin = statements.stated_electrons((number, start[3]))
    frame.point_charges = charges
    return frame


def _constraints(job: _Job, frame: Frame) -> Iterator[Constraint]:
    """What %geom holds fixed, as in "{ B 0 1 1.25 C }" or "{ C 0:3 C }"."""
    text = " ".join(job.keywords + job.words_of("%geom"))
    for entry in re.findall(r"\{ ([^{}]*) c \}", text):
        kind, *words = re.sub(" ?: ?", ":", entry).split() or [""]
        count = _N_ATOMS.get(kind, 0)
        atoms = re.fullmatch(r"(\d{1,4})(?::(\d{1,4}))?", " ".join(words))
        values = [parse_number(word) for word in words[count:]]
        is_whole = len(words) - count in (0, 1) and None not in values
        if frame.has_dummies:
            yield BESIDE_DUMMIES
        elif atoms and kind in ("c", "x", "y", "z"):
            for atom in range(int(atoms[1]), int(atoms[2] or atoms[1]) + 1):
                yield Constraint.on_position(atom, kind.replace("c", "xyz"))
        elif count and is_whole and all(re.fullmatch(r"\d{1,4}|\*", x) for x in words[:count]):
            value = values[0] if values else None
            yield Constraint.on_coordinate(words[:count], 0, value, frame.unit)
        else:
            yield Constraint(f"the constraint {{ {entry[:40].upper()} C }}")
    for pattern, is_hydrogen in _HELD_ATOMS.items():
        if re.search(pattern, text):
            held = [k for k, atom in enumerate(frame.atoms) if (atom[0] == "H") == is_hydrogen]
            yield from map(Constraint.on_position, held)
    if "scan" in text.split():
        yield SCAN
    yield from (Constraint(f"ORCA's option {x}") for x in re.findall(_OTHER_CONSTRAINTS, text))


def _apply_settings(folder: Path, job: _Job, frame: Frame, cartesian: bool) -> None:
    """Use or report everything in a job apart from its geometry."""
    frame.unit = job.stated_unit() or "angstrom"
    frame.constraints += _constraints(job, frame)
    _KEYWORDS.review(frame, job.keywords)
    _BLOCKS.review(frame, [name for _, name, _ in job.blocks])
    _SETTINGS.review(frame, [x for x in job.words_of(*_REVIEWED_BLOCKS) if x[0].isalpha()])
    frame.report_unknown(job.stray)
    for number, name, words in job.blocks:
        if name == "%pointcharges":
            if len(words) != 1 or not cartesian:
                raise LineError(
                    number, "%pointcharges needs one file name, and a '* xyz' geometry."
                )
            frame.files.append(folder / words[0].strip('"'))
            frame.point_charges += _charges_in_file(number, frame.files[-1], frame.unit)
        stated = re.search(r"\bmult((?: \d{1,2}\b)+)", " ".join(words), re.I)
        if stated and {int(word) - 1 for word in stated[1].split()} != {frame.spin}:
            frame.doubts["spin"] = f"{name} asks for another multiplicity than the geometry"


def _note_earlier_jobs(earlier: list[_Job], job: _Job, frame: Frame) -> None:
    """Settings can carry over to a later job in ORCA. Here they never do, so the user is told."""
    if job.stated_unit() is None and any(x.stated_unit() == "bohr" for x in earlier):
        frame.doubts["unit"] = "an earlier job is in bohr, and this one names no unit"
    if any(x.blocks or x.keywords for x in earlier):
        frame.remarks.append("the keywords and blocks of earlier jobs are not applied to this one.")


def read_orca(folder: Path, lines: list[Line]) -> list[Frame]:
    """One frame for each geometry, with the settings of its own job.

    A file of point charges is looked for in `folder`.
    """
    lines = _uncommented(lines)
    earlier: list[_Job] = []
    frames: list[Frame] = []
    for own in statements.split_at(lines, r"(?i)\$new_job"):
        job = _sorted_job(own)
        if any(name == "%compound" for _, name, _ in job.blocks):
            raise LineError(own[0][0], "compound jobs are not read. Pass one of their steps.")
        for number, start, rows in job.geometries:
            frames.append(_geometry(number, start, rows))
            _apply_settings(folder, job, frames[-1], start[1].lower() == "xyz")
            _note_earlier_jobs(earlier, job, frames[-1])
        if frames and not job.geometries:
            frames[-1].remarks.append(statements.later_job(own[0][0]))
        earlier.append(job)
    if not frames:
        raise LineError(
            next(n for n, x in lines if SIGNATURE.match(x)),
            "this ORCA input has its geometry in another file or in %coords, which are not read. "
            "Pass that file and state the charge and the spin, or list the atoms after '* xyz'.",
        )
    return frames
