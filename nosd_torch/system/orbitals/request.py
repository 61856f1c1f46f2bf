"""What the user means by `active`, checked against the molecule before any long work."""

import operator
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from nosd_torch.errors import InputError, option
from nosd_torch.limits import require_memory_for
from nosd_torch.system.orbitals.labels import AtomicOrbitals, find_atomic_orbitals
from nosd_torch.system.orbitals.molden import MoldenOrbitals, read_molden_orbitals
from nosd_torch.system.types import Array

BEFORE = "the geometry before"
_COUNTS = re.compile(r"\(?\s*(-?\d+)\s*e?\s*[, ]\s*(-?\d+)\s*o?\s*\)?", re.IGNORECASE)
_COUNTS_AND_LABELS = re.compile(rf"{_COUNTS.pattern}\s*,(.+)", re.IGNORECASE)
_FILE_AND_RANGE = re.compile(r"(.+):\s*(\d[\d\s,-]*)")
_FORMS = (
    "Pass auto, the numbers of electrons and orbitals as in 10,22, atomic labels as in "
    "'Fe 3d,S 3p', both as in '10,8,Fe 3d,S 3p', the folder of a run, or a Molden file with a "
    "range of its orbitals as in orbitals.molden:12-20."
)


class Counts(NamedTuple):
    """The size of an active space. As a request, the mean field's orbitals at the Fermi level."""

    electrons: int
    orbitals: int

    def checked_core(self, mol: Any, available: int) -> int:
        """The core's size. A space that a molecule with `available` orbitals lacks is refused."""
        electrons, orbitals = self
        total, unpaired = sum(mol.nelec), abs(mol.nelec[0] - mol.nelec[1])
        n_core: int = (total - electrons) // 2
        cause = None
        if electrons < 1 or orbitals < 1:
            cause = "it needs at least one of each"
        elif electrons > total:
            cause = f"the molecule has only {total} electrons, without any that an ECP replaces"
        elif (total - electrons) % 2:
            cause = f"the other {total - electrons} electrons cannot fill doubly occupied orbitals"
        elif electrons < unpaired:
            cause = f"it must hold all {unpaired} unpaired electrons"
        elif (electrons + unpaired) // 2 > orbitals:
            cause = f"the {(electrons + unpaired) // 2} electrons of one spin do not fit"
        elif n_core + orbitals > available:
            left = available - n_core
            cause = f"the basis has only {left} orbitals beside the {n_core} of the core"
        if cause:
            raise InputError(
                f"An active space of {electrons} electrons in {orbitals} orbitals is impossible "
                f"here: {cause}. Change {option('active')}."
            )
        require_memory_for(orbitals)
        return n_core


@dataclass(frozen=True, eq=False)
class Carried:
    """The active space of another geometry, spin or charge of the molecule, which is to be kept.

    Attributes:
        rule: The value of `active` that chose it.
        core: Its core orbitals, over Löwdin's orthogonal atomic orbitals; (AOs, n_core).
        active: Its active orbitals, likewise; (AOs, m).
        is_optimised: Whether they suit the molecule as they are, as after CASSCF. They then move
            with their atoms. Otherwise they only say which of the new orbitals to take.
        source: Where they come from, in words.
    """

    rule: "Active"
    core: Array
    active: Array
    is_optimised: bool
    source: str = BEFORE


Active = str | os.PathLike[str] | tuple[int, int] | Carried
# "auto" asks for the orbitals whose natural occupations are far from 0 and 2.
Request = Literal["auto"] | Counts | AtomicOrbitals | MoldenOrbitals | Carried


def molden_file(active: Active | None) -> str:
    """The name of the file that `active` takes its orbitals from, or an empty text."""
    if isinstance(active, Carried):
        return molden_file(active.rule)
    text = os.fspath(active) if isinstance(active, str | os.PathLike) else ""
    return named[1] if (named := _FILE_AND_RANGE.fullmatch(text.strip())) else ""


def is_run(active: object) -> bool:
    """Whether `active` is a result, a Hamiltonian, or a folder whose name has no other meaning."""
    if isinstance(active, str) and (active.lower() == "auto" or _COUNTS.fullmatch(active)):
        return False
    if isinstance(active, str | os.PathLike):
        return os.path.isdir(active)
    return hasattr(active, "hamiltonian") or hasattr(active, "molecule")


def _from_text(text: str, mol: Any) -> Request:
    if text.lower() == "auto":
        return "auto"
    if counts := _COUNTS.fullmatch(text):
        return Counts(int(counts[1]), int(counts[2]))
    if named := _FILE_AND_RANGE.fullmatch(text):
        return read_molden_orbitals(Path(named[1]), named[2], mol)
    if os.path.isfile(text) or ".mold" in text:
        raise InputError(
            f"A Molden file needs the numbers of its active orbitals, counted from 1, as in "
            f"{option('active', text + ':12-20')}."
        )
    if "/" in text:
        raise InputError(f"There is no run or file {text}. Check the path in {option('active')}.")
    if not re.search("[A-Za-z]", text):
        raise InputError(f"Cannot read {option('active', text)}. {_FORMS}")
    size = None
    if both := _COUNTS_AND_LABELS.fullmatch(text):
        size = Counts(int(both[1]), int(both[2]))
        size.checked_core(mol, mol.nao)
        text = both[3]
    return replace(find_atomic_orbitals([x.strip() for x in text.split(",")], mol), counts=size)


def read_request(active: Active, mol: Any) -> Request:
    """Interpret the value of `active` for a PySCF molecule, and refuse what cannot work."""
    request: Request
    if isinstance(active, Carried):
        return active
    if isinstance(active, str | os.PathLike):
        request = _from_text(os.fspath(active).strip(), mol)
    elif isinstance(active, list | tuple) and active and all(isinstance(x, str) for x in active):
        request = _from_text(",".join(map(str, active)), mol)
    else:
        try:
            request = Counts(*map(operator.index, active))
        except TypeError:
            raise InputError(f"Cannot read {option('active', active)}. {_FORMS}") from None
    if isinstance(request, Counts):
        request.checked_core(mol, mol.nao)
    if isinstance(request, MoldenOrbitals):
        Counts(request.electrons, request.active.shape[1]).checked_core(mol, mol.nao)
    return request


def names_orbitals(request: Request, mol: Any) -> bool:
    """Whether a request names orbitals by their numbers, rather than by their character."""
    if isinstance(request, Carried) and not is_run(request.rule):
        return bool(molden_file(request)) or names_orbitals(read_request(request.rule, mol), mol)
    return isinstance(request, Counts | MoldenOrbitals)
