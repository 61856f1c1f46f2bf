"""The guard against ignoring what a file states, and what inputs of programs have in common.

A reader passes every keyword that it does not use itself to a `Vocabulary`. Only those that are
known to leave the Hamiltonian alone pass in silence.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from nosd_torch.system.readers.atoms import Frame, Line, LineError, charge_and_spin

BOHR = r"(bohrs?|au|a\.u\.)"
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

_MAX_QUOTED = 6


def unsupported(what: str) -> str:
    """The refusal of something that is part of the system and cannot be put in the Hamiltonian."""
    return (
        f"the file states {what}, which is not supported. Remove it to treat the plain molecule, "
        "or set the system up in PySCF and use Hamiltonian.from_pyscf."
    )


def left_out(what: str) -> str:
    """The remark on a part of the other program's model that the Hamiltonian will lack."""
    return f"the file asks for {what}, which is left out of the Hamiltonian."


def later_job(number: int) -> str:
    """The remark on a job that starts on line `number` and lists no atoms."""
    return (
        f"the job from line {number} on lists no atoms, and is ignored with its keywords, charge "
        "and multiplicity."
    )


def not_understood(texts: Iterable[str]) -> str:
    """The remark on keywords or lines that the reader does not know."""
    quoted = [repr(text.strip()[:40]) for text in dict.fromkeys(texts)]
    listed = ", ".join(quoted[:_MAX_QUOTED])
    if len(quoted) > _MAX_QUOTED:
        listed += f" and {len(quoted) - _MAX_QUOTED} more"
    return (
        f"the reader does not understand {listed}, and ignores it. Check that it changes neither "
        "the geometry nor the Hamiltonian."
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
                frame.remarks.append(left_out(f"{meaning} ({keyword[:40]})"))
            elif not re.fullmatch(self.harmless, keyword, re.I):
                unknown.append(keyword)
        if unknown:
            frame.remarks.append(not_understood(unknown))


def _meaning(patterns: Mapping[str, str], keyword: str) -> str | None:
    return next((x for key, x in patterns.items() if re.fullmatch(key, keyword, re.I)), None)


def uncommented(lines: list[Line], mark: str) -> list[Line]:
    """The lines without the comments that `mark` starts. Blank lines are kept."""
    return [(n, text.partition(mark)[0]) for n, text in lines if not text.lstrip().startswith(mark)]


def stated_electrons(line: Line) -> tuple[int, int]:
    """The charge and n_up - n_down, from a line that must hold a charge and a multiplicity."""
    found = charge_and_spin(line[1], fragments=True)
    if found is None:
        raise LineError(
            line[0],
            f"expected a charge and a multiplicity, such as '0 1', not {line[1].strip()[:40]!r}.",
        )
    return found
