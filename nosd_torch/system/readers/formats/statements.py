"""The guard against ignoring what a file states, and what inputs of programs have in common.

A reader passes every keyword that it does not use itself to a `Vocabulary`. Only those that are
known to leave the Hamiltonian alone pass in silence.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby

from pyscf.data import elements

from nosd_torch.system.readers.atoms import Frame, Line, LineError, PointCharge, Unit, element
from nosd_torch.system.readers.text import parse_number, parse_numbers

# Methods and basis sets, in lower case. The user chooses both anew, so they are passed over.
LEVEL_OF_THEORY = (
    r"(ri-|df-|dlpno-|eom-?|sc-|fic-)?(r|u|ro)?"
    r"(hf|scf|ks|dft|(scs-)?mp[2-5]\w*|q?cis\w*|ci|cid|cc[sd23]\w*|fci|detci|cas(scf)?|nevpt2|mrci"
    r"|(cam-|lc-)?(w?b\d|w?pbe|b[lp]|[ox]3?lyp|m0[568]|m1[15]|mn1[25]|tpss|r?2?scan|hse|apfd|svwn"
    r"|lsda|lda|mpw|pw\d|revpbe|bhandh)[\w-]*|am1|pm[367])(\(t\))?(-f12|-3c)?"
    r"|(sto-\dg|[346]-\d{2,3}\+*g)[\w*(),']*|(d-aug|aug|jul|jun|may)?-?cc-p[\w()+-]+"
    r"|(ma-)?def2?-?[\w()-]+|(aug-)?pc(seg)?-\d|ano-[\w-]+|(sv|[tq]zv)p{0,2}|lanl2\w+|sdd"
)

FIELD = "an external field"
NUCLEAR_CHARGE = "a changed nuclear charge"
EMBEDDING = "an embedding in a further region"
SOLVENT = "a solvent model"
RELATIVITY = "a relativistic Hamiltonian"
CORE_POTENTIAL = "a core potential of its own"


def unsupported(what: str) -> str:
    """The refusal of something that is part of the system and cannot be put in the Hamiltonian."""
    return (
        f"the file states {what}, which is not supported. Remove it to treat the plain molecule, "
        "or set the system up in PySCF and use Hamiltonian.from_pyscf."
    )


def periodic(number: int) -> LineError:
    """The error for a crystal."""
    return LineError(
        number,
        "this describes a periodic crystal, not a molecule. To treat its atoms as a cluster, "
        "remove the cell.",
    )


def later_job(number: int) -> str:
    """The remark on a job that starts on line `number` and lists no atoms."""
    return (
        f"the job from line {number} on lists no atoms, and is ignored with its keywords, charge "
        "and multiplicity."
    )


@dataclass(frozen=True)
class Vocabulary:
    """What a program's keywords mean for the Hamiltonian. Patterns match whole keywords.

    Attributes:
        refused: Patterns of keywords that change the system itself, with what they state.
        reported: Patterns of keywords that change the model of it, with what they ask for.
        harmless: The pattern of the keywords that do neither.
    """

    refused: Mapping[str, str]
    reported: Mapping[str, str]
    harmless: str

    def review(self, frame: Frame, keywords: Iterable[str]) -> None:
        """Note in the frame a refusal or a remark for every keyword that is not harmless."""
        unknown = []
        for keyword in keywords:
            if meaning := _meaning(self.refused, keyword):
                frame.refusal = unsupported(f"{meaning} ({keyword[:40]})")
            elif meaning := _meaning(self.reported, keyword):
                frame.report_left_out(f"{meaning} ({keyword[:40]})")
            elif not re.fullmatch(self.harmless, keyword, re.I):
                unknown.append(keyword)
        frame.report_unknown(unknown)


def _meaning(patterns: Mapping[str, str], keyword: str) -> str | None:
    return next((x for key, x in patterns.items() if re.fullmatch(key, keyword, re.I)), None)


def uncommented(lines: list[Line], mark: str) -> list[Line]:
    """The lines without the comments that `mark` starts. Blank lines are kept."""
    return [(n, text.partition(mark)[0]) for n, text in lines if not text.lstrip().startswith(mark)]


def split_at(lines: Iterable[Line], separator: str) -> list[list[Line]]:
    """The groups of lines between those that start with the pattern `separator`."""
    groups = groupby(lines, lambda line: bool(re.match(separator, line[1])))
    return [list(group) for is_separator, group in groups if not is_separator]


def headed_groups(lines: list[Line], heading: str) -> list[tuple[Line, list[Line]]]:
    """Each line that starts with the pattern, and the filled ones below it, in lower case."""
    groups: list[tuple[Line, list[Line]]] = []
    for number, text in lines:
        line = (number, text.strip().lower())
        if re.match(heading, line[1]):
            groups.append((line, []))
        elif groups and line[1]:
            groups[-1][1].append(line)
    return groups


def unit_named(word: str) -> Unit | None:
    """The unit of length that a word names, if any."""
    if re.fullmatch(r"bohrs?|au|a\.u\.", word, re.I):
        return "bohr"
    return "angstrom" if word.lower().startswith("ang") else None


def point_charge_from(words: list[str], scale: float = 1.0) -> PointCharge | None:
    """A point charge, if the words are "charge x y z". The position is multiplied by `scale`."""
    if len(numbers := parse_numbers(words)) != 4:
        return None
    charge, x, y, z = numbers
    return charge, (scale * x, scale * y, scale * z)


def check_nuclear_charge(number: int, label: str, value: str, statement: str) -> None:
    """Refuse a `statement` on line `number` whose `value` is not the atom's own nuclear charge."""
    if parse_number(value) != elements.charge(element(label) or "X"):
        raise LineError(number, unsupported(f"{NUCLEAR_CHARGE} ({statement})"))


def charge_and_spin(text: str, fragments: bool = False) -> tuple[int, int] | None:
    """The charge and n_up - n_down, if the line holds a charge and a multiplicity.

    Spaces, commas or slashes may separate them. With `fragments`, the charges and multiplicities
    of fragments may follow, as in Gaussian.
    """
    text = re.sub(r"[\s,/]+", " ", re.split("[#!]", text)[0]).strip()
    pattern = r"([+-]?\d{1,2})(?:\.0*)? \+?0?([1-9]\d?)(?:\.0*)?"
    if fragments:
        pattern += r"(?:(?: [+-]?\d -?[1-9]\d?)+)?"
    match = re.fullmatch(pattern, text, re.A)
    return (int(match[1]), int(match[2]) - 1) if match else None


def stated_electrons(line: Line) -> tuple[int, int]:
    """The charge and n_up - n_down, from a line that must hold a charge and a multiplicity."""
    found = charge_and_spin(line[1], fragments=True)
    if found is None:
        raise LineError(
            line[0],
            f"expected a charge and a multiplicity, such as '0 1', not {line[1].strip()[:40]!r}.",
        )
    return found
